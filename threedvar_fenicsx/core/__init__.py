"""What the finite-element and the reduced side share, in plain NumPy and SciPy."""
