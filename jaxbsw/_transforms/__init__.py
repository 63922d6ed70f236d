"""A wavelet as data, and applying, exporting and storing it."""
