"""Turns time-dependent operators into constant matrices and fitted signals.

`drives` is the entry. It takes each coefficient apart into `sources` and arrays (`interpolation`),
and a function that returns an operator into a `low_rank` sum. `search` samples each source until no
pulse can hide, and `fit` cuts it into polynomial pieces at its `switches`.
"""
