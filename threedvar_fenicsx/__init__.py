"""Certified reduced-basis 3D-VAR for UFL models.

The method is that of Nicole Aretz-Nellesen, Martin A. Grepl and Karen Veroy, "3D-VAR for
Parametrized Partial Differential Equations: A Certified Reduced Basis Approach".

Names are imported on first use, so importing the package starts no MPI, and a saved model runs
without FEniCSx.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from ._moved import MovedModules

if TYPE_CHECKING:
    from .core.errors import AccuracyWarning as AccuracyWarning
    from .core.errors import ConvergenceError as ConvergenceError
    from .inference.bayes.diagnostics import LeaveOneOut as LeaveOneOut
    from .inference.bayes.diagnostics import ResidualTest as ResidualTest
    from .inference.bayes.posterior import Posterior as Posterior
    from .inference.bayes.posterior import Statistic as Statistic
    from .inference.misfit import MisfitTest as MisfitTest
    from .inference.results import Norms as Norms
    from .inference.results import Solution as Solution
    from .inference.series.timeline import Timeline as Timeline
    from .inference.series.track import SeriesSolution as SeriesSolution
    from .inference.uncertainty import Deviations as Deviations
    from .loading import load as load
    from .model.correction import Correction as Correction
    from .model.dirichlet import Dirichlet as Dirichlet
    from .model.parameter import Parameter as Parameter
    from .model.pde import Model as Model
    from .model.reals import mixed_space as mixed_space
    from .model.sensors import FormSensors as FormSensors
    from .model.sensors import GaussianSensors as GaussianSensors
    from .model.sensors import PointSensors as PointSensors
    from .model.sensors import Sensors as Sensors
    from .offline.placement import Placement as Placement
    from .offline.reduction import reduce as reduce
    from .online.batch import SolutionBatch as SolutionBatch
    from .online.model import ReducedModel as ReducedModel
    from .online.model import ReducedStability as ReducedStability
    from .online.report import PlacementReport as PlacementReport
    from .online.report import Report as Report
    from .online.solution import ReducedSolution as ReducedSolution
    from .online.transient.live import Filter as Filter
    from .online.transient.live import LatestSolution as LatestSolution
    from .online.transient.reduced_series import ReducedSeries as ReducedSeries
    from .tables.readings import ReadingsTable as ReadingsTable
    from .tables.readings import read_positions as read_positions
    from .tables.readings import read_readings as read_readings
    from .truth.problem import TruthProblem as TruthProblem
    from .truth.problem import TruthSolution as TruthSolution
    from .truth.stability import Stability as Stability
    from .truth.stability import stability as stability

sys.meta_path.append(MovedModules())

_LIGHT = {
    "AccuracyWarning": "core.errors",
    "ConvergenceError": "core.errors",
    "Deviations": "inference.uncertainty",
    "Filter": "online.transient.live",
    "LatestSolution": "online.transient.live",
    "LeaveOneOut": "inference.bayes.diagnostics",
    "MisfitTest": "inference.misfit",
    "Norms": "inference.results",
    "PlacementReport": "online.report",
    "Posterior": "inference.bayes.posterior",
    "ReadingsTable": "tables.readings",
    "ReducedModel": "online.model",
    "ReducedSeries": "online.transient.reduced_series",
    "ReducedSolution": "online.solution",
    "ReducedStability": "online.model",
    "Report": "online.report",
    "ResidualTest": "inference.bayes.diagnostics",
    "Solution": "inference.results",
    "SolutionBatch": "online.batch",
    "SeriesSolution": "inference.series.track",
    "Timeline": "inference.series.timeline",
    "Statistic": "inference.bayes.posterior",
    "load": "loading",
    "read_positions": "tables.readings",
    "read_readings": "tables.readings",
}
_NEED_FENICSX = {
    "Correction": "model.correction",
    "Dirichlet": "model.dirichlet",
    "FormSensors": "model.sensors",
    "GaussianSensors": "model.sensors",
    "Model": "model.pde",
    "Parameter": "model.parameter",
    "Placement": "offline.placement",
    "PointSensors": "model.sensors",
    "Sensors": "model.sensors",
    "Stability": "truth.stability",
    "TruthProblem": "truth.problem",
    "TruthSolution": "truth.problem",
    "mixed_space": "model.reals",
    "reduce": "offline.reduction",
    "stability": "truth.stability",
}
__all__ = sorted(_LIGHT | _NEED_FENICSX)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("threedvar-fenicsx")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _NEED_FENICSX:
        import_module(".core.stack", __name__).require_fenicsx()
    module = import_module(f".{(_LIGHT | _NEED_FENICSX)[name]}", __name__)
    globals()[name] = getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
