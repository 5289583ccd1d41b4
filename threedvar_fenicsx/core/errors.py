"""The package's own exception and warning. Bad input raises a plain ValueError."""

import math
from numbers import Integral, Real


class ConvergenceError(RuntimeError):
    """A linear solver or an eigensolver did not converge."""


class AccuracyWarning(UserWarning):
    """A result falls short of what was asked for: a tolerance, a target β, or a certificate."""


def require_choice(name: str, value: object, *choices: str) -> None:
    """Refuse an option that is none of the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse what is not a whole number from ``least`` up."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")


def checked_tol(tol: object) -> float:
    """A relative tolerance as a float."""
    if not isinstance(tol, Real) or not 0 < float(tol) < math.inf:
        raise ValueError(f"tol must be a positive number, such as 1e-5, not {tol!r}.")
    return float(tol)
