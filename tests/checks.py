"""The errors of a reduced solution, measured on the Functions that users get."""

import numpy as np
from dolfinx import fem

from threedvar_fenicsx.core.solution import Norms


def errors(model, rom, reduced, exact):
    """The norms of the differences in correction, state, misfit and adjoint."""
    Y, U = model._Y, model._U
    rom.reconstruct(reduced)

    def distance(space, first, second):
        return space.norms((first.x.array - second.x.array)[: space.size])

    if isinstance(exact.correction, fem.Function):
        correction = distance(U, reduced.correction, exact.correction)
    else:
        difference = reduced.correction - exact.correction
        correction = np.linalg.norm(np.linalg.solve(model._mode_coefficients.T, difference))
    return Norms(
        correction,
        distance(Y, reduced.state, exact.state),
        np.linalg.norm((reduced.readings - exact.readings) @ exact._data.metric.whiten),
        distance(Y, reduced.adjoint, exact.adjoint),
    )


def assert_bounded(model, rom, truth, readings, **arguments):
    """Solve both problems, and check every bound. Gives the errors and the reduced solution."""
    reduced, exact = rom.solve(readings, **arguments), truth.solve(readings, **arguments)
    found = errors(model, rom, reduced, exact)
    for name, error, bound, paper in zip(
        Norms._fields, found, reduced.bounds, reduced.paper_bounds, strict=True
    ):
        assert error <= bound <= paper * (1 + 1e-12), f"{name} at {arguments}"
    for name, bound in reduced.output_bounds.items():
        assert abs(reduced.outputs[name] - exact.outputs[name]) <= bound, name
    return found, reduced
