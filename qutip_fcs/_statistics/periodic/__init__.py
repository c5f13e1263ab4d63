"""Long-time cumulants under a periodic drive. `cumulants` chooses between two methods.

`collocation` is direct, for small models: `mesh` cuts the period, `dense_model` gives the generator
at the nodes, `cyclic` solves for a periodic vector, and `recursion` goes from order to order.
`shooting` is iterative: `changes` gives what a period does, and `period_inverse` inverts that, with
the preconditioners `rotating_wave` and `secular`.
"""
