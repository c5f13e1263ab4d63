"""Linear solves with a generator. Nothing here knows of QuTiP."""
