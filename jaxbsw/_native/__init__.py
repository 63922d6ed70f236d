"""An optional copy of the transforms in C++, for plain calls on one CPU. Nothing needs it."""
