"""From knots to a wavelet: its prefilter, its updates and its balance."""
