"""Implicit Euler on the finite-element model."""
