"""The exponential of a generator at many times, for correlations and waiting times."""
