"""Linear solves on top of a back end: GMRES, and iterative refinement."""
