"""Checks that counted jumps belong to the model."""
