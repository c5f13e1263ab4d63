"""The leading eigenvalue θ of a tilted generator, for large deviations.

`eigenvalue` is the driver, and searches for a shift just above θ. At each shift, `shifted` solves
and tests whether it is above θ, and `inverse_iteration` finds the eigenvectors and the error.
`cycles` answers questions about the graph of the transitions.
"""
