"""The package's own exception and warning. Bad input raises a plain ValueError."""


class ConvergenceError(RuntimeError):
    """A linear solver or an eigensolver did not converge."""


class AccuracyWarning(UserWarning):
    """A result falls short of what was asked for: a tolerance, a target β, or a certificate."""
