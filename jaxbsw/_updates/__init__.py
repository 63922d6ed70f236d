"""Moments and variances, and the design and learning of the final update."""
