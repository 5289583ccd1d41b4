"""Certified reduced-basis 3D-VAR on FEniCSx."""

from .core.errors import AccuracyWarning

__all__ = ["AccuracyWarning"]
