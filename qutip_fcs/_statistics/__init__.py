"""The statistics, computed from a prepared solve. Nothing here knows of QuTiP."""
