"""`denoise`: estimate the `noise`, shrink wavelets for a `pilot`, and let that guide a `smoothing` spline."""
