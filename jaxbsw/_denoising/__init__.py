"""The front end of `denoise`: read the input, run the pilot and the spline on each grid, and wrap the result."""
