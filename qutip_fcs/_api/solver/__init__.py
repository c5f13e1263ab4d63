"""`FCSSolver`, with one file for each family of statistics."""
