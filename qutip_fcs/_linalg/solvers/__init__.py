"""Linear solves on top of a back end.

`linear` is the entry point. It applies an exact inverse, or runs `gmres` with an approximate one,
and changes to the next inverse when that stalls.

Two kinds of iterative refinement resolve entries far below the largest. `entrywise` filters the
residual of single passes, so its caller can refine several coupled equations in step and keep each
pass for its error estimate. `deep_refinement` runs the whole loop for one equation, which need not
be that of the factorised generator.
"""
