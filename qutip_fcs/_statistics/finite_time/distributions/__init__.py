"""The distribution of one count or several, by a Fourier transform over their counting fields.

`lattice` and `limits` find the values that a count can take, and `window` guesses which matter.
`generating_function` evolves the tilted state. `inversion` transforms it, and widens or refines the
windows until nothing aliases. `probabilities` runs these, and lays the windows on common axes.
"""
