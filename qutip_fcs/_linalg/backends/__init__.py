"""The exact and approximate inverses of a generator, and the automatic choice among them."""
