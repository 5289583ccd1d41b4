"""The reduced model and its file. Needs NumPy and SciPy only."""
