"""Plans of banded sums: how they are written, differentiated and run. They know nothing of wavelets."""
