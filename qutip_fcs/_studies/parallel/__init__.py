"""Computes the points of a sweep on an executor."""
