"""The variance of an uneven series by physical scale, from the exact variances of its wavelet details."""
