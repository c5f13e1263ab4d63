"""The leading eigenvalue of a tilted generator, for large deviations."""
