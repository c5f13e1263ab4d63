"""Turns the user's objects into a generator on its sector, and into counting terms."""
