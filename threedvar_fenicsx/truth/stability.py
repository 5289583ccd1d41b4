"""The stability constants of the paper's section 3.3."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from ..core.arrays import Array, row_norms
from ..core.parameters import Values
from ..core.sensor_layout import PerSensor, SensorLayout
from ..core.text import describe, numbers
from ..distributed.basis import Basis
from ..distributed.space import symmetric_part
from ..inference.fit import Fit
from ..inference.metric import Metric
from ..inference.regularisation import checked_lam
from ..inference.spans import Span, pair_beta
from ..model.pde import Model
from ..model.sensors import Sensors
from .correction_basis import fits_densely
from .discretisation import Discretisation
from .full_system import TruthSystem
from .linear import LinearSolver, SolverKind
from .singular_values import constraint_inf_sup, inf_sup
from .spectrum import Symmetric, largest, lowest_value, operator_norm

# The large eigenproblems do not depend on λ or on the sensors, which users often vary.
_last_constants: WeakKeyDictionary[Discretisation, tuple[Array, dict[str, float]]]
_last_constants = WeakKeyDictionary()
_NEW = 1e-12  # the least relative part of a state outside the others that is more than round-off


@dataclass(frozen=True, repr=False)
class Stability:
    """The constants at one parameter and one λ. Printed, it says what they mean.

    Attributes:
        alpha_a: The coercivity constant of a, which is not positive unless a is coercive.
        beta_a: The inf-sup constant of a.
        gamma_a: The continuity constant of a.
        gamma_b: The continuity constant of b.
        beta_b: The inf-sup constant of b on U × Y_μ.
        beta_B: The inf-sup constant of the constraint a(y, ·) − b(u, ·).
        eta_min: The least change of state ‖y‖ that a unit correction causes.
        eta_max: The greatest.
        beta_T: The least share of such a change that the sensors see.
        alpha_A0: The coercivity constant of the cost on the constraint's kernel.
        beta_T_pair: β_T(μ, ν), if ``nu`` was given.
    """

    mu: dict[str, float]
    lam: float
    alpha_a: float
    beta_a: float
    gamma_a: float
    gamma_b: float
    beta_b: float
    beta_B: float
    eta_min: float
    eta_max: float
    beta_T: float
    alpha_A0: float
    beta_T_pair: float | None
    _source_norm: float
    _sensors: SensorLayout
    _metric: Metric
    _offsets: Array  # what the sensors read on the Dirichlet lifting

    @property
    def alpha_A_lb(self) -> float:
        """The lower bound on ``alpha_A0`` of the paper's Theorem 2."""
        weight = self.lam * self.beta_T**2
        eta = self.eta_max if weight <= 1 else self.eta_min
        return (1 + weight * eta**2) / (1 + eta**2)

    def a_priori_bounds(self, readings: PerSensor) -> tuple[float, float]:
        """Brezzi's bounds on the norms of (u, y) and of p, with y less its Dirichlet lifting."""
        values = self._sensors.in_order(readings, "readings")
        if values.shape != (len(self._sensors),) or not np.isfinite(values).all():
            raise ValueError(f"Give {len(self._sensors)} finite readings, one per sensor.")
        data = self.lam * row_norms(self._metric.whiten(values - self._offsets))
        source = self._source_norm
        gamma_A = max(1.0, self.lam)
        growth = (gamma_A / self.alpha_A0 + 1) / self.beta_B
        return data / self.alpha_A0 + source * growth, growth * (
            data + gamma_A * source / self.beta_B
        )

    @property
    def verdict(self) -> str:
        """Whether the amplification of noise stays bounded as λ grows, and if not, why."""
        causes = {
            "the sensors miss some change of state that a correction causes (β_T = 0), so add or "
            "move sensors, or shrink the correction space": self.beta_T == 0,
            "the correction space holds a correction that leaves the state all but unchanged "
            "(η_min = 0), so remove it": self.eta_min == 0,
        }
        if not any(causes.values()):
            return "Noise amplification stays bounded as λ grows, since β_T > 0 and η_min > 0."
        found = "; and ".join(text for text, applies in causes.items() if applies)
        return f"Noise amplification is not bounded as λ grows: {found}."

    def __repr__(self) -> str:
        groups = {
            "model": ["alpha_a", "beta_a", "gamma_a", "beta_B"],
            "correction": ["gamma_b", "beta_b", "eta_min", "eta_max"],
            "sensors": ["beta_T"] + ["beta_T_pair"] * (self.beta_T_pair is not None),
            "cost": ["alpha_A0", "alpha_A_lb"],
        }
        lines = {k: numbers({n: getattr(self, n) for n in names}) for k, names in groups.items()}
        title = f"Stability at {numbers(self.mu | {'lam': self.lam})}"
        return f"{describe(title, lines)}\n{self.verdict}"


def stability(
    model: Model,
    sensors: Sensors,
    *,
    mu: Values | None = None,
    lam: float,
    nu: Values | None = None,
    solver: SolverKind = "auto",
) -> Stability:
    """The stability constants of the finite-element problem. Collective.

    For a correction space of thousands of unknowns, ``eta_min``, ``beta_b`` and ``beta_T`` are
    given as 0, which bounds them from below.

    Args:
        model: The model.
        sensors: The sensors.
        mu: The value of each parameter.
        lam: The regularisation parameter λ.
        nu: A second parameter, for β_T(μ, ν): how well the sensors tell the two apart.
        solver: As for :class:`TruthProblem`.
    """
    weight = checked_lam(lam)
    if weight is None or weight == math.inf:
        raise ValueError("The stability constants need a finite number as lam.")
    truth = TruthSystem(model, sensors, solver)
    problem, values = truth.problem, model.parameters.vector(mu)
    other = None if nu is None else model.parameters.vector(nu)
    if (last := _last_constants.get(problem)) is None or not np.array_equal(last[0], values):
        last = _last_constants[problem] = values, _of_the_forms(truth, values)
    constants = dict(last[1])
    if fits_densely(problem):
        constants |= _of_a_small_space(truth, values, weight)
        pair = None if other is None else _pair_beta(truth, values, other)
    else:
        constants |= _of_a_large_space(truth, values, weight)
        pair = None if other is None else 0.0
    source = problem.source(values)
    return Stability(
        mu=model.parameters.named(values),
        lam=weight,
        beta_T_pair=pair,
        _source_norm=float(problem.Y.paired(source, problem.riesz.solve(source))) ** 0.5,
        _sensors=sensors.portable(),
        _metric=truth.paper_metric,
        _offsets=truth.observation.offsets(values),
        **constants,
    )


def _of_the_forms(truth: TruthSystem, mu: Array) -> dict[str, float]:
    problem, solver = truth.problem, truth.forward.at(mu)  # which refuses a singular form
    riesz, A, B = problem.riesz, problem.a.assemble(mu), problem.b.assemble(mu)
    S, resolution = symmetric_part(A), problem.resolution(A)
    alpha = lowest_value(riesz, S, resolution)
    alpha = 0.0 if abs(alpha) <= resolution else alpha
    beta = alpha if problem.symmetric and alpha > 0 else inf_sup(riesz, solver)
    if problem.symmetric:
        S.scale(-1)
        gamma = max(-lowest_value(riesz, S, resolution), -alpha)
    else:
        gamma = operator_norm(riesz, riesz, A)
    return {
        "alpha_a": alpha,
        "beta_a": beta,
        "gamma_a": gamma,
        "gamma_b": operator_norm(problem.riesz_U, riesz, B),
        "beta_B": constraint_inf_sup(riesz, problem.riesz_U, A, B),
    }


def _of_a_small_space(truth: TruthSystem, mu: Array, lam: float) -> dict[str, float]:
    response, metric = truth.respond_to_all(mu), truth.paper_metric
    eta_min, eta_max, beta_T, _ = response.observability(metric)
    states, seen = response.state_coordinates(), response.seen(metric)[1:]
    # The inverse quotient, as a square root: forming I + λQᵀQ would lose the digits of I.
    directions, gains, _ = np.linalg.svd(seen)
    gains = np.pad(gains, (0, len(seen) - len(gains)))
    damped = (directions / np.sqrt(1 + lam * gains**2)).T
    action = Span.of(states).mixing @ truth.problem.Y.dot(response.states[1:], response.loads[1:])
    return {
        "eta_min": eta_min,
        "eta_max": eta_max,
        "beta_T": beta_T,
        "beta_b": float(np.linalg.svdvals(action)[-1]) if eta_min else 0.0,
        "alpha_A0": float(np.linalg.norm(np.hstack([damped, damped @ states]), 2)) ** -2,
    }


def _of_a_large_space(truth: TruthSystem, mu: Array, lam: float) -> dict[str, float]:
    problem, response = truth.problem, truth.respond(mu)
    U, fit = problem.U, Fit(response, truth.paper_metric, lam)
    energy = state_energy(problem, truth.forward.at(mu), problem.b.assemble(mu))
    modes = fit.modes.T @ response.basis
    duals, shrink = U.apply(U.product, modes), np.sqrt(fit.damping) - 1

    def inverse_quotient(u: Array) -> Array:
        """U + (SB)ᵀX(SB), between two factors (I + λQᵀQ)^(−½)."""
        u = u + (shrink * U.dot(duals, u)) @ modes
        load = U.apply(U.product, u) + energy(u)
        return load + (shrink * U.dot(modes, load)) @ duals

    return {
        "eta_min": 0.0,
        "eta_max": largest(problem.riesz_U, energy) ** 0.5,
        "beta_T": 0.0,
        "beta_b": 0.0,
        "alpha_A0": 1 / largest(problem.riesz_U, inverse_quotient),
    }


def state_energy(problem: Discretisation, solver: LinearSolver, B: PETSc.Mat) -> Symmetric:
    """The operator on U whose quadratic form is ‖A⁻¹Bu‖²."""
    Y = problem.Y
    return lambda u: problem.U.apply(
        B, solver.solve(Y.apply(Y.product, solver.solve(Y.apply(B, u))), True), True
    )


def _pair_beta(truth: TruthSystem, mu: Array, nu: Array) -> float:
    states = np.vstack([truth.respond_to_all(point).states for point in (mu, nu)])
    basis = Basis(truth.problem.Y)
    first, second = np.split(basis.add(states, _NEW), 2)
    return pair_beta(first, second, truth.paper_metric.whiten(truth.observation.read(basis.rows)))
