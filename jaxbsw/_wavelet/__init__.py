"""A wavelet as data, and what it does to arrays in pure JAX."""
