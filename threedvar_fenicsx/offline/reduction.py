"""The entrance to the offline phase."""

import logging
import warnings
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from ..core.errors import AccuracyWarning, checked_tol, require_count
from ..core.parameters import Training
from ..core.sensor_layout import PerSensor
from ..model.outputs import Outputs
from ..model.pde import Model
from ..model.sensors import Sensors
from ..online.model import ReducedModel
from ..truth.linear import SolverKind
from .phase import Build, GivenCoercivity, GivenCorrections, WithAdjoints
from .placement import Placement
from .transient.extension import Extension, InitialStates
from .worth import USUAL_TOL

logger = logging.getLogger(__name__)


def reduce(
    model: Model,
    sensors: Sensors | Placement,
    tol: float | None = None,
    *,
    outputs: Outputs = None,
    training: Training = None,
    corrections: GivenCorrections = None,
    coercivity: GivenCoercivity = "auto",
    adjoints: WithAdjoints = "auto",
    max_size: int = 600,
    solver: SolverKind = "auto",
    readings: PerSensor | None = None,
    lam: float | None = None,
    noise: PerSensor | None = None,
    timescales: Sequence[float] | None = None,
    initial: InitialStates = None,
) -> ReducedModel:
    """Build a certified reduced model, which then serves any readings. Collective.

    A greedy that cannot reach ``tol`` gives an :class:`AccuracyWarning`, and the model's
    ``report`` says why. The bounds hold all the same. It also warns of a large model that is
    hardly smaller than the truth, or slower.

    Args:
        model: The model.
        sensors: The sensors, or a :class:`Placement` to have them chosen.
        tol: The relative error bound to reach for the state's response to the source and to each
            correction and, with ``adjoints``, for the adjoint of each sensor. By default 1e-5. For
            L > 100 sensors, whose error bars are small, it is about 1e-4 / √L, unless U is a
            function space, or ``adjoints=True``, ``readings`` or ``timescales`` is given.
        outputs: Linear outputs by name, each a linear form or a single sensor; or a set of sensors.
        training: A list of parameter dicts, or roughly how many points to take. By default 1,681,
            or 441 for a function space U or a non-affine a. They form a grid in up to three
            dimensions, and are otherwise Sobol points and corners.
        corrections: What spans U_R: a list of corrections, as coefficients of the expressions or
            as Functions; or a number j, for the first j expressions, or the j corrections of a
            function space that the sensors see best. By default U_R is all of a span of
            expressions. For a function space it is built by a greedy or, without ``adjoints``,
            holds as many of the best seen as ``max_size`` has room for.
        coercivity: How the stability factor is bounded: ``"min-theta"`` or ``"scm"`` for a coercive
            form, ``"inf-sup"`` for any, or ``"auto"`` for the first that applies. Or your own lower
            bound: a number, a UFL expression in the parameters, or a function of ``mu``.
        adjoints: Whether Y_R also holds the sensors' adjoints, as in the paper. That makes the
            correction's error quadratic in ``tol``, but Y_R grows with the number of sensors. By
            default it does where that is cheap. The bounds hold either way.
        max_size: The largest dimension of Y_R, and of U_R.
        solver: As for :class:`TruthProblem`.
        readings: One set or several, if they are known. The model is then much smaller: ``tol``
            is for the relative bound on the 3D-VAR state, for these readings alone.
        lam: The λ that goes with ``readings``.
        noise: The noise that goes with ``readings``.
        timescales: For time series: the shortest time step, substeps included, and the longest
            duration that the model is to serve. Beyond them its bounds are larger, and still hold.
        initial: Functions that series start from or are uncertain in, by name. A number or the
            steady state needs no entry. A model that is not saved takes others too, but then
            reduces again.

    >>> from threedvar_fenicsx.examples.rod import rod
    >>> model, sensors = rod()
    >>> reduce(model, sensors, tol=1e-4).report.reached < 1e-4
    True
    """
    require_count("max_size", max_size)
    if not isinstance(adjoints, bool | np.bool_) and adjoints != "auto":
        raise ValueError(f"adjoints must be True, False or 'auto', not {adjoints!r}.")
    if readings is None and (lam is not None or noise is not None):
        raise ValueError("lam and noise go with readings. Without them, give lam to solve.")
    if readings is not None and isinstance(sensors, Placement):
        raise ValueError("Readings belong to given sensors. Place the sensors first.")
    if timescales is None and initial is not None:
        raise ValueError("initial goes with timescales, which make a model for time series.")
    if timescales is not None and readings is not None:
        raise ValueError("A model for given readings is steady. Drop readings, or timescales.")
    if tol is not None:
        tol = checked_tol(tol)
    elif adjoints is True or readings is not None or timescales is not None:
        tol = USUAL_TOL

    def prepared(model: Model) -> Build:
        build = Build(model, sensors, tol, outputs, training, solver)
        build.prepare(coercivity, corrections, max_size, adjoints, timescales is not None)
        return build

    # The dense blocks are small, and NumPy's and SciPy's threads would only contend.
    with threadpool_limits(1):
        if timescales is not None:
            extension = Extension(model, solver, timescales, initial)
            build = extension.steady_build(prepared, is_given=not isinstance(coercivity, str))
            contents = extension.extend(build, build.for_any_readings(), adjoints != "auto")
        elif readings is None:
            contents = (build := prepared(model)).for_any_readings()
        else:
            build = prepared(model)
            contents = build.for_readings(readings, lam, noise)
    rom = ReducedModel(contents)
    logger.info("%s", rom)
    for message in build.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return rom
