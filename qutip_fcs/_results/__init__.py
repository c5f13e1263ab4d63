"""What the user gets back, one file for each result."""
