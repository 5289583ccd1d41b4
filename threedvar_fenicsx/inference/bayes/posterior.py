"""The posterior as users see it."""

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, overload

import numpy as np

from ...core.arrays import Array, Function, Numbers, Times
from ...core.files import FilePath
from ...core.sensor_layout import first_few
from ...core.text import describe, numbers
from .diagnostics import LeaveOneOut, ResidualTest
from .findings import Findings
from .marginals import Measure, of_values
from .verdicts import bound_verdict, coverage_verdict, interval_text, troubles

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

_MOST_PLOTTED = 6  # unless there are more parameters, or the user names more
_LEVELS = 0.025, 0.975  # the ends of the intervals that are printed
_MOST_LINES = 12  # of the correction's coefficients, or of the outputs


class Statistic:
    """One statistic of the posterior, for each of its parts: a mean, a spread, or a quantile.

    The parts are computed on first use. For the truth, a field needs all ranks.
    """

    def __init__(self, findings: Findings, measure: Measure) -> None:
        self.findings, self._measure = findings, measure

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.findings, self._measure)

    @cached_property
    def mu(self) -> dict[str, Numbers]:
        """The parameters, fixed ones included; an array for a known signal."""
        found, (draws, weights) = self.findings, self.findings.sampled.cloud
        values: dict[str, Numbers] = found.box.named(of_values(draws.mu, weights, self._measure))
        for name, signal in found.in_time.signals.items() if found.in_time else ():
            values[name] = np.zeros(len(signal)) if self._measure == "std" else signal.copy()
        return values

    @cached_property
    def correction(self) -> Array | Function | list[Function]:
        """The coefficients of the correction's expressions, or a field like the state."""
        found = self.findings
        values = found.marginals("correction").of(self._measure)
        return found.evidence.system.as_correction(values) if found.has_field else values

    @cached_property
    def outputs(self) -> dict[str, Numbers]:
        """The named outputs."""
        if not (names := self.findings.output_names):
            return {}
        values = self.findings.marginals("outputs").of(self._measure)
        return dict(zip(names, values.tolist() if values.ndim == 1 else values.T, strict=True))

    @cached_property
    def readings(self) -> Array:
        """What the sensors would read without noise, failed ones included."""
        return self.findings.marginals("readings").of(self._measure)

    @cached_property
    def state(self) -> Array | Function | list[Function]:
        """The state at each node: a Function, or nodal values for a model without its space."""
        values = self.findings.marginals("state").of(self._measure)
        return self.findings.evidence.system.as_state(values)

    @cached_property
    def noise(self) -> Numbers:
        """The noise's standard deviation, or its factor on ``relative_noise``; by group if any."""
        return self.findings.noise.as_noise(self._scale(self.findings.sampled.cloud.draws.noise))

    @cached_property
    def lam(self) -> float:
        """λ, the prior variance of the correction."""
        return float(self._scale(self.findings.sampled.cloud.draws.lam[:, None])[0])

    def _scale(self, values: Array) -> Array:
        """A scale's tail may be too heavy for a mean, so its median stands in."""
        measure = 0.5 if self._measure == "mean" else self._measure
        return of_values(values, self.findings.sampled.cloud.weights, measure)

    def __repr__(self) -> str:
        found, measure, noise = self.findings, self._measure, self.noise
        is_listed = not (found.has_field or found.in_time)
        lines = {
            "parameters": numbers({name: x for name, x in self.mu.items() if not np.ndim(x)}),
            "correction": numbers(np.ravel(self.correction)) if is_listed else "",  # type: ignore[arg-type]
            "outputs": "" if found.in_time else numbers(self.outputs),
            "noise": numbers(noise if isinstance(noise, dict) else np.ravel(noise)),
            "lam": f"{self.lam:g}",
        }
        what = "Standard deviations" if measure == "std" else f"The {measure} quantiles"
        return describe(f"{what} of the posterior", lines)


class Posterior(Statistic):
    """The Bayesian answer. Its parts are means; ``noise`` and ``lam`` are medians.

    For a series, correction, outputs, readings and state have a row per time.
    It can be pickled. If its model lives on a mesh, the fields are then left behind.
    """

    def __init__(self, findings: Findings, measure: Measure = "mean") -> None:
        super().__init__(findings, measure)

    @property
    def times(self) -> Times | None:
        """Those of a series."""
        return self.findings.in_time.times if self.findings.in_time else None

    @property
    def memory(self) -> float | None:
        """That of a series' correction, as given or as chosen."""
        return self.findings.in_time.memory if self.findings.in_time else None

    @cached_property
    def std(self) -> Statistic:
        """The standard deviation of each part."""
        return Statistic(self.findings, "std")

    @overload
    def quantile(self, q: float) -> Statistic: ...
    @overload
    def quantile(self, q: Sequence[float]) -> list[Statistic]: ...
    def quantile(self, q: float | Sequence[float]) -> Statistic | list[Statistic]:
        """The value that each part stays below with probability ``q``; for several, a list."""
        if isinstance(q, list | tuple | np.ndarray) and np.ndim(q) == 1:
            return [self.quantile(each) for each in q]
        if not isinstance(q, Real) or not 0 < float(q) < 1:
            raise ValueError(f"q must be a probability between 0 and 1, such as 0.975, not {q!r}.")
        return Statistic(self.findings, float(q))

    @cached_property
    def samples(self) -> dict[str, Array]:
        """Joint samples of equal weight, by name, for pandas and the like.

        They hold the free parameters, ``correction[i]``, the outputs, and ``noise`` and ``lam``
        where those were unknown. A name that is taken already gets an underscore at its end.
        """
        found, draws = self.findings, self.findings.draws
        columns = [(found.box.names[index], draws.mu[:, index]) for index in found.plan.free]
        columns += zip(
            found.output_names, np.moveaxis(found.samples["outputs"], -1, 0), strict=True
        )
        if "correction" in found.samples:
            coefficients = np.moveaxis(found.samples["correction"], -1, 0)
            columns += [(f"correction[{i}]", values) for i, values in enumerate(coefficients)]
        if not found.noise.is_given:
            columns += zip(found.noise.labels, draws.noise.T, strict=True)
        if np.ptp(found.sampled.cloud.draws.lam):
            columns.append(("lam", draws.lam))
        samples: dict[str, Array] = {}
        for name, values in columns:
            while name in samples:
                name += "_"
            samples[name] = values.copy()
        return samples

    @property
    def effective_samples(self) -> float:
        """How many independent samples would be as informative as the sampler's weighted ones."""
        return self.findings.sampled.effective

    @property
    def evaluations(self) -> int:
        """At how many parameters the sampler solved the model."""
        return self.findings.sampled.evaluations

    @property
    def log_evidence(self) -> float:
        """The logarithm of the readings' density under the model and its priors.

        Of two models for the same readings, the one with the larger value explains them better.
        """
        return self.findings.sampled.log_evidence

    @property
    def leave_one_out(self) -> LeaveOneOut:
        """Each sensor as the others predict it, and the sensors that stand out."""
        return self.findings.leave_one_out

    @property
    def residual_test(self) -> ResidualTest:
        """Whether the residuals are too large for the noise, or alike among neighbours."""
        return self.findings.residual_test

    @property
    def covered(self) -> dict[str, float]:
        """For ``"state"`` and ``"correction"``, the share of the prior variance that is included.

        It is below 1 only where U is too large to be held whole, and NaN if it is not known.
        """
        shares = {name: x.share for name, x in self.findings.coverage.items()}
        return {"state": 1.0, "correction": math.nan if shares else 1.0} | shares

    @property
    def bound(self) -> float:
        """b ≥ |log L − log L_R| at every sample, with L the finite-element likelihood.

        Over the region that the samples cover, the two posteriors then give any interval the same
        probability up to a factor exp(2b). For the truth it is 0. For a series it is taken at the
        outermost samples and at eight others.
        """
        bounds = self.findings.bounds
        return 0.0 if bounds is None else float(bounds.max())

    @property
    def certified(self) -> bool:
        """Whether :attr:`bound` is finite and rigorous."""
        return math.isfinite(self.bound) and self.findings.caveat is None

    @property
    def warnings(self) -> list[str]:
        """What ``posterior`` has warned of: failed sampling, or a noise that cannot be told."""
        return list(troubles(self.findings).values())

    def plot(self, path: FilePath | None = None, names: Sequence[str] | None = None) -> "Figure":
        """Draw the marginals and pairs, and the fit with its band. Needs matplotlib.

        Args:
            path: A file to write, such as ``"fit.png"``. Without one, ``plt.show()`` shows it.
            names: Which of :attr:`samples` to draw. By default the parameters, the noise and λ,
                and as many outputs and coefficients as there is room for.
        """
        try:
            from .figure import picture
        except ModuleNotFoundError as error:
            raise ImportError("plot needs matplotlib: pip install matplotlib") from error
        found, samples = self.findings, self.samples
        scales = [name for name in samples if name.rstrip("_") in (*found.noise.labels, "lam")]
        if names is None:
            others = [name for name in samples if name not in scales]
            names = others[: max(len(found.plan.free), _MOST_PLOTTED - len(scales))] + scales
        names = [names] if isinstance(names, str) else names
        if unknown := [name for name in names if name not in samples]:
            raise ValueError(f"{unknown[0]!r} has no samples. Choose from: {', '.join(samples)}.")
        logs = [x.name for x in found.box.ranges if x.log] + scales
        logs = [name for name in logs if name in samples and samples[name].min() > 0]
        # Of a record, the last row stands for all.
        columns = {name: samples[name].reshape(len(samples[name]), -1)[:, -1] for name in names}
        return picture(found, columns, logs, path)

    def to_arviz(self) -> "DataTree":
        """:attr:`samples` as one chain, for ArviZ 1.0 or later."""
        try:
            import arviz
        except ModuleNotFoundError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        return arviz.from_dict({"posterior": {name: x[None] for name, x in self.samples.items()}})

    def summary(self) -> dict[str, str]:
        found, three = self.findings, [self, *self.quantile(_LEVELS)]
        rows = [
            (found.box.names[i], [x.mu[found.box.names[i]] for x in three]) for i in found.plan.free
        ]
        if not (found.has_field or found.in_time):
            table = np.transpose([x.correction for x in three])[:_MOST_LINES]
            rows += [(f"correction[{i}]", row) for i, row in enumerate(table)]
        for name in () if found.in_time else found.output_names[:_MOST_LINES]:
            rows.append((name, [x.outputs[name] for x in three]))
        draws, weights = found.sampled.cloud
        scales = np.column_stack([draws.noise, draws.lam])
        ends = np.transpose([of_values(scales, weights, q) for q in (0.5, *_LEVELS)])
        rows += [x for x in zip([*found.noise.labels, "lam"], ends, strict=True) if np.ptp(x[1])]
        lines: dict[str, str] = {}
        for name, values in rows:
            lines[name + "_" * (name in lines)] = interval_text(*values)
        failed = np.isnan(found.readings).reshape(-1, len(found.sensors)).all(axis=0)
        if found.in_time:
            lines["time series"] = f"{len(found.readings)} rows, memory {self.memory:g}"
        checks = {
            "failed sensors": first_few([found.sensors.names[i] for i in np.flatnonzero(failed)]),
            **self.leave_one_out.summary(),
            **self.residual_test.summary(),
            "log evidence": f"{self.log_evidence:.2f}",
            "sampling": f"{self.effective_samples:.0f} effective samples from "
            f"{self.evaluations} solve{'s' if self.evaluations > 1 else ''}",
        }
        verdicts = coverage_verdict(found) | bound_verdict(found) | troubles(found)
        return lines | {x + " " * (x in lines): text for x, text in (checks | verdicts).items()}

    def __repr__(self) -> str:
        return describe("Posterior, with 95% intervals", self.summary())
