"""Exact and approximate inverses of a generator, and the automatic choice among them.

`protocol` says what a back end provides. `direct`, `ilu`, `no_jump` and `amg` are the four back
ends, and `choice` lists them and orders them for ``method="auto"``. `lyapunov` and `secular` are
the two inverses that `no_jump` offers. `wide_lu` is a factorisation in double-double precision, for
problems that are too ill-conditioned for all the others.

To add a back end, write a file with a function `prepare`, and list it in ``choice.BACKENDS``.
"""
