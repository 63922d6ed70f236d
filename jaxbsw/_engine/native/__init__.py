"""The optional C++ kernel, and the ways to call it. It holds copies of code that is defined in other folders."""
