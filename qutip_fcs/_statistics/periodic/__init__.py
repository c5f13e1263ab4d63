"""Long-time cumulants under a periodic drive. `cumulants` chooses between two methods.

`collocation` is direct, for small models: `mesh` cuts the period, `sampled` gives the generator at
the nodes, `cyclic` solves for a periodic vector, and `rounding` says what the input's errors do.
`shooting` is iterative: it applies the change over a period, and `period_inverse` inverts that.
"""
