"""The resolvent of a generator at many frequencies, for spectra."""
