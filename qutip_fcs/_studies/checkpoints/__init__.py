"""The checkpoint file of a sweep, and the checks on resuming from it."""
