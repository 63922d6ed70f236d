"""An optional way to run plans in C++, on a CPU. Nothing needs it."""
