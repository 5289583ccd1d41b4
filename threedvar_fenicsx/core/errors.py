"""The package's own exception and warning. Bad input raises a plain ValueError."""


class ConvergenceError(RuntimeError):
    """A linear solver or an eigensolver did not converge."""


class AccuracyWarning(UserWarning):
    """A result falls short of what was asked for: a tolerance, a target β, or a certificate."""


def require_choice(name: str, value: object, *choices: str) -> None:
    """Refuse an option that is none of the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
