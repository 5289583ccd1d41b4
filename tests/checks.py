"""The check that every bound holds."""

import numpy as np


def assert_bounded(rom, truth, readings, **arguments):
    """Solve both problems, and check every bound. Gives the errors and the reduced solution."""
    reduced, exact = rom.solve(readings, **arguments), truth.solve(readings, **arguments)
    found = truth.distance(rom.reconstruct(reduced), exact)
    for name, error, bound, paper in zip(
        found._fields, found, reduced.bounds, reduced.paper_bounds, strict=True
    ):
        assert error <= bound <= paper * (1 + 1e-12), (name, error, bound, paper, arguments)
        assert np.isfinite(bound) and (np.isfinite(paper) or reduced.lam == np.inf), name
    for name, bound in reduced.output_bounds.items():
        assert abs(reduced.outputs[name] - exact.outputs[name]) <= bound < np.inf, name
    return found, reduced
