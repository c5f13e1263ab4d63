"""A rate equation whose rates may depend on time, for the finite-time and periodic calls."""
