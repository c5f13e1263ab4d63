"""Calculations built on many solves, and checks of the cutoffs."""
