"""The shipped models: the thermal block of the paper, and a measured aluminium rod."""
