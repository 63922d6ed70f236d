"""The public transforms: they check their input, and choose between the kernel and pure JAX."""
