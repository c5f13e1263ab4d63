"""The public calls and their argument checks. They hold no numerics."""
