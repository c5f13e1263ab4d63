"""Reads and checks the user's matrices, currents, coefficients and options."""
