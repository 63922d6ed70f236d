"""From data as people have it to a fitted curve."""
