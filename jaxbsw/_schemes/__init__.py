"""B-splines on a multilevel grid, and the lifting steps of each family."""
