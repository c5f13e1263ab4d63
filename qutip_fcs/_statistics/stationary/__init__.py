"""Statistics of the steady state, one file for each quantity."""
