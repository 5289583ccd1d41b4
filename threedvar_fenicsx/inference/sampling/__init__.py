"""Samples of a density on the unit cube, and its integral. Nothing here knows of models."""
