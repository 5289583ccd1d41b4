"""A reduced model as the inference sees it."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from ..core.arrays import Array, Function
from ..core.recent import Recent
from ..inference.response import Errors, Responses
from ..inference.system import Coverage, Setting
from ..inference.weighting import Data, Weighting
from .contents import Contents
from .coordinates import Coordinates, ReducedFit
from .likelihood_errors import likelihood_errors
from .reduced_response import ReducedResponse, sensor_span


class ReducedSystem:
    """The :class:`System` of a reduced model. Threads may share it.

    It remembers its last response and fit, since readings often come one by one at the same μ.
    """

    is_local = is_first = True

    def __init__(self, contents: Contents) -> None:
        self.contents, self.projection = contents, contents.projection
        self.box, self.sensors = self.projection.box, contents.sensors
        self.output_names = self.projection.output_map.names
        self.weighting = Weighting(
            self.sensors.names, self.projection.sensor_norms, sensor_span(self.projection)
        )
        self.caveat, self.is_portable = contents.report.caveat, contents.corrections.is_plain
        self.has_field_correction = not self.is_portable or contents.corrections.drawing is not None
        self.stack_size = self.projection.operator.stack_size(with_residuals=False)
        self._response, self._fit = Recent[ReducedResponse](), Recent[ReducedFit]()

    def __reduce__(self) -> tuple[type, tuple[Contents]]:
        return ReducedSystem, (self.contents.portable(),)

    def agreed[T: tuple[object, ...]](self, check: Callable[[], T]) -> T:
        return check()

    def weigh(self, readings: Array, noise: Array | None) -> Data:
        return self.weighting.data(readings, noise)

    def respond(self, mu: Array) -> ReducedResponse:
        if (transient := self.contents.transient) and not transient.has_steady_state:
            raise ValueError(
                "This model is not known to have a steady state, as when a body is insulated all "
                "round. Give a timeline."
            )
        if mu.ndim == 2:
            return ReducedResponse(self.contents, mu)
        return self._response.get(mu.tobytes(), lambda: ReducedResponse(self.contents, mu))

    def respond_to_all(self, mu: Array) -> ReducedResponse:
        raise ValueError(
            "The posterior spreads over all of U, but this model holds only a part. Use "
            "posterior(), or the truth problem's posterior_std."
        )

    def shares_effects(self, mu: Array) -> bool:
        data = self.projection
        tables = (theta(mu) for theta in (data.theta_a, data.theta_b, data.output_map.coefficients))
        return all((table == table[0]).all() for table in tables)

    def respond_to_source(self, mu: Array) -> ReducedResponse:
        return ReducedResponse(self._with_one_correction, mu)

    @cached_property
    def _with_one_correction(self) -> Contents:
        data, field = self.projection, self.contents.corrections
        narrow = replace(data, b=data.b[:, :1].copy(), residual_b=data.residual_b[:, :1].copy())
        return self.contents._replace(projection=narrow, corrections=field.own(field.basis[:1]))

    def coverage(self, mu: Array) -> dict[str, Coverage]:
        if self.projection.is_complete:
            return {}
        known = self.contents.report.coverage or {"state": (math.nan, math.nan)}
        return {name: Coverage(*numbers) for name, numbers in known.items()}

    def errors(self, responses: Responses, data: Data, u: Array) -> Errors:
        source, effects = responses
        assert isinstance(source, ReducedResponse) and isinstance(effects, ReducedResponse)
        return likelihood_errors(source, ReducedFit(effects, data.metric, 1.0), data, u)

    def as_correction(self, values: Array) -> Array | Function:
        return self.contents.corrections.wrap(values, "correction")

    def as_state(self, values: Array) -> Array | Function:
        return self.contents.state_field().wrap(values, "state")

    def fit(self, setting: Setting) -> ReducedFit:
        """The fit at a setting, which may have a row of parameters per set of readings."""
        metric, mu, lam = setting.data.metric, setting.mu, setting.lam
        if mu.ndim == 2:
            return ReducedFit(self.respond(mu), metric, lam)
        key = mu.tobytes(), metric, lam
        return self._fit.get(key, lambda: ReducedFit(self.respond(mu), metric, lam))

    def solve(self, setting: Setting) -> Coordinates:
        return Coordinates(self.fit(setting), setting.data)

    @cached_property
    def fingerprint(self) -> bytes:
        """The same for copies of one model, so that they take each other's solutions."""
        data, digest = self.projection, hashlib.blake2b()
        for array in (data.a, data.b, data.f, data.sensors):
            digest.update(array.tobytes())
        return digest.digest()
