"""The public transforms: they check their input, and compile a wavelet's plans."""
