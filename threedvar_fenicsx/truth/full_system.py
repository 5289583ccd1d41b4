"""The finite-element model as the inference sees it."""

import logging
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..core.arrays import Array
from ..core.errors import ConvergenceError
from ..core.recent import Recent
from ..core.sensor_layout import SensorLayout
from ..distributed.parallel import agreed
from ..inference.fit import Fit
from ..inference.metric import Metric
from ..inference.response import Responses
from ..inference.system import Coverage, Setting
from ..inference.weighting import Data, Weighting
from ..model.outputs import Outputs, assemble_outputs
from ..model.pde import Model
from ..model.sensors import Sensors
from .correction_basis import fits_densely
from .coverage import coverage
from .discretisation import Discretisation, Forward
from .fieldsplit import Fieldsplit, block_options
from .full_response import Parts, TruthResponse
from .linear import Options, SolverKind
from .observation import Observation

logger = logging.getLogger(__name__)

#: Up to this many sensors the truth makes their Gram matrix when readings come without noise.
_MOST_FOR_PAPER_NORM = 5000


class Vectors(NamedTuple):
    """A solution: u, y less its lifting, p, the misfit, and the solver's iterations."""

    u: Array
    y: Array
    p: Array
    misfit: Array
    iterations: int


class TruthSystem:
    """The :class:`System` of the finite-element problem. Every call is collective.

    Attributes:
        fieldsplit: The solver for the whole optimality system, or None to eliminate the state.
    """

    is_local = is_portable = False
    stack_size = 1
    caveat: str | None = None

    def __init__(
        self,
        model: Model,
        sensors: Sensors,
        solver: SolverKind,
        outputs: Outputs = None,
        options: Options | None = None,
        is_nested: bool = False,
    ) -> None:
        problem = self.problem = Discretisation.of(model, solver)
        observation = self.observation = Observation(problem, sensors)
        output_map, output_terms = assemble_outputs(model, outputs)
        self.box, self.output_names = problem.box, output_map.names
        self.sensors: SensorLayout = sensors
        self.is_first = problem.comm.rank == 0
        self.has_field_correction = problem.U.function_space is not None
        options, self.fieldsplit, self._has_options = options or {}, None, bool(options)
        if is_nested:
            state_options = block_options(options, "y")
            if state_options.get("ksp_type") == "preonly":
                del state_options["ksp_type"]  # right for a block, but forward solves must converge
            self.forward = Forward(problem, problem.a, state_options)
            self.fieldsplit = Fieldsplit(problem, observation, self.forward, options)
        else:
            self.forward = Forward(problem, problem.a, options)
        self.options = state_options if is_nested else options  # of a solver for the state alone
        self.parts = Parts(problem, self.forward, observation, output_map, output_terms)
        self._weighting = Weighting(sensors.names, observation.norms)
        self._response = Recent[TruthResponse]()

    def agreed[T: tuple[object, ...]](self, check: Callable[[], T]) -> T:
        return agreed(self.problem.comm, check)

    def weigh(self, readings: Array, noise: Array | None) -> Data:
        return (self._paper_weighting if noise is None else self._weighting).data(readings, noise)

    @property
    def paper_metric(self) -> Metric:
        """For all sensors."""
        if len(self.sensors) > _MOST_FOR_PAPER_NORM:
            raise ValueError(
                f"The stability constants take at most {_MOST_FOR_PAPER_NORM} sensors. Pick some, "
                "as in sensors[::20], or use rom.stability."
            )
        return self.weigh(np.zeros(len(self.sensors)), None).metric

    @cached_property
    def _paper_weighting(self) -> Weighting:
        if len(self.sensors) > _MOST_FOR_PAPER_NORM:
            return self._weighting  # which refuses, and says why
        return Weighting(self.sensors.names, self.observation.gram)

    def respond(self, mu: Array) -> TruthResponse:
        U = self.problem.U
        complete = U.function_space is None or U.dimension <= len(self.sensors)
        return self._response.get(mu.tobytes(), lambda: TruthResponse(self.parts, mu, complete))

    def respond_to_all(self, mu: Array) -> TruthResponse:
        if not fits_densely(self.problem):
            raise ValueError(
                "The posterior takes one solve per unknown of the correction, which is too many "
                "here. Use a coarser correction space, or std."
            )
        return TruthResponse(self.parts, mu, complete=True)

    def shares_effects(self, mu: Array) -> bool:
        a, b, outputs = self.problem.a, self.problem.b, self.parts.output_map
        return len({(a.state_at(x), b.state_at(x), outputs(x).tobytes()) for x in mu}) == 1

    def respond_to_source(self, mu: Array) -> TruthResponse:
        return TruthResponse(self.parts, mu, complete=False, is_for_source=True)

    def coverage(self, mu: Array) -> dict[str, Coverage]:
        if fits_densely(self.problem) or self.respond(mu).complete:
            return {}
        return coverage(self.problem, self.forward, mu, self.respond(mu).basis)

    def errors(self, responses: Responses, data: Data, u: Array) -> None:
        return None

    def as_correction(self, values: Array) -> Array | fem.Function:
        U = self.problem.U
        return values if U.function_space is None else U.function(values, "correction")

    def as_state(self, values: Array) -> fem.Function:
        return self.problem.Y.function(values, "state")

    def solve(self, setting: Setting) -> Vectors:
        data, mu, lam, _ = setting
        if self.fieldsplit is None or lam == math.inf:
            return self._eliminate(data, mu, lam)
        try:
            u, y, p, iterations = self.fieldsplit.solve(data, mu, lam)
        except ConvergenceError as error:
            if self._has_options:
                raise
            # Very precise sensors can take the condition number past 1 / ε. An SVD does not mind.
            logger.info("%s The state is eliminated instead.", error)
            return self._eliminate(data, mu, lam)
        misfit = data.metric.whiten(data.readings - self.readings(y, mu))
        return Vectors(u, y, p, misfit, iterations)

    def readings(self, y: Array, mu: Array) -> Array:
        """What the sensors read on a state, given less its lifting."""
        return self.observation.read(y) + self.observation.offsets(mu)

    def _eliminate(self, data: Data, mu: Array, lam: float) -> Vectors:
        response = self.respond(mu)
        fit, solver = Fit(response, data.metric, lam), self.forward.at(mu)
        innovation = fit.innovation(data)
        weights, misfit = np.append(1, fit.correction(innovation)), fit.damp(innovation)
        pull = data.metric.whole.pull(misfit) * (lam if lam < math.inf else 1)
        if response.complete:
            y, p = weights @ response.states, solver.solve(self.observation.spread(pull), True)
        else:
            y, p = solver.solve(weights @ response.loads), pull @ response.adjoints
        return Vectors(weights[1:] @ response.basis, y, p, misfit, solver.iterations)
