"""Models that depend on time, and their integration."""
