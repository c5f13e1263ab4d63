"""Follows a tilted state through time, under a generator that may depend on it.

`dynamics` states the equation, with the coefficients of a `schedule`, and `tilt` adds the counting
field. `propagate` is the driver. On each piece of the schedule it takes the cheapest of
`exponentials`, `explicit` steps (in a `frame`, where that helps) and `implicit` ones.
"""
