"""Run one array code on NumPy or on JAX: namespaces, loops, lowerings, shards, extra digits and progress."""
