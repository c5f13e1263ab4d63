"""Lindblad models at finite times, whose operators may depend on time.

`model` reads one and `detection` its currents. Both give `maps`, which `on_blocks` or `on_entries`
restricts to the sector, and `building` joins into a `Dynamics`. With very many signals,
`as_products` applies the operators themselves.
"""
