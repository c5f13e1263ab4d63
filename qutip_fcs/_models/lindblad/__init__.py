"""A Hamiltonian with collapse operators."""
