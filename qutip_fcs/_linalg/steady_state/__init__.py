"""The steady state, its uniqueness, and the Drazin inverse."""
