"""The steady state, its uniqueness, and the Drazin inverse.

`selection` is the entry point. It tries `drazin`, which needs a unique steady state and tests for
that with `uniqueness`. If the test fails, `degenerate` handles several steady states for a given
initial state, and `slow` handles a mode too slow for double precision. Both are subclasses.
`source_state` refines the steady state further, for spectra.
"""
