"""Double-double ("wide") arithmetic, with 32 digits."""
