"""Save and load wavelets. docs/format.md describes the files."""
