"""Reads time-dependent operators, and finds the pulses in their coefficients."""
