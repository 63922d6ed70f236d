"""A series as increasing sites, and the noise in it: its level, and single values that stick out."""
