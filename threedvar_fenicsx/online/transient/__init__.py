"""The reduced model in time: its steps, its bounds and its filter."""
