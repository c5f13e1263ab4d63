"""The entries of a state that matter, and generators restricted to them."""
