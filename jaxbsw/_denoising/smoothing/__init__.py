"""The adaptive smoothing spline, and the curve of cubics that it gives."""
