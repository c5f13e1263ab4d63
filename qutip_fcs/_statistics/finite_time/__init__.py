"""Statistics at finite times, and under a periodic drive."""
