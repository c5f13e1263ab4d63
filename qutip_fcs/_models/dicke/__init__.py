"""Identical atoms with local and collective jumps, in the basis of `qutip.piqs`."""
