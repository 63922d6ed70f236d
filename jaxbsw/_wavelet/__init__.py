"""A wavelet as data, and its transforms as plans."""
