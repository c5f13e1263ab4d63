"""A generator in any basis, dx/dt = A x, with the row vector that takes the trace."""
