"""A system that is weakly coupled to baths: the model behind `MasterEquation`.

`reading` checks the arguments. `eigenbasis` or `floquet` finds the levels, between which
`transitions` lists every matrix element with its rate; `close_levels` merges some of the levels.
`sector` finds the blocks of the state, and `tiles` sorts the transitions by them. From those,
`amplitudes` and `gain` make the maps, `exchange` the counting terms, and `generator` the equation.
`validity` and `comparison` tell when an approximation does not hold.
"""
