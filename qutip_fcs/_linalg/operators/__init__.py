"""Generators and counting terms as the solvers see them, and operators derived from them."""
