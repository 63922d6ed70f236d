"""The lifting steps of each family, and the filters of a level that they amount to."""
