"""Joins a model to the solvers and the statistics."""
