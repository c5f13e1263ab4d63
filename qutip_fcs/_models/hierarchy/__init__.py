"""The hierarchical equations of motion (HEOM), and the baths behind them."""
