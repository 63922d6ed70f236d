"""What a wavelet does to noise."""
