"""The residuals of a series, by one sweep forwards and one backwards.

Each carries the solution's own row, and below it rows whose Gram matrix is that of the responses
to all unit vectors. Their Frobenius norm is at least the norm of the operator.
"""

import math

import numpy as np

from ...core.arrays import Array, row_norms
from ...inference.series.record import Course
from ...inference.series.smoother import Smoother, compressed
from ...inference.series.timeline import persistence
from .energy import ANY, Dual, Primal
from .evolution import Forms, Weights
from .reduced_dynamics import ReducedDynamics
from .steps import Along, Steps


def _pair(rows: Array) -> tuple[float, float]:
    return row_norms(rows[0]), row_norms(rows[1:].ravel())


def _slack(system: ReducedDynamics, steps: Steps) -> Weights:
    """For each step, that of a, of its rate times m, of b and of f, as columns."""
    a, mass, b, f = (
        np.abs(x) @ slack for x, slack in zip(steps.weights, system.slack, strict=True)
    )
    return Weights(a[:, None], (steps.rates * mass)[:, None], b[:, None], f[:, None])


def _in_few_coordinates(terms: Forms, weights: Weights) -> Along:
    """The forms that never change are combined first, so that fewer Riesz coordinates serve."""
    are_fixed = [bool((theta == theta[0]).all()) for theta in weights]
    first = terms.at(weights.take(0))
    stacks = [x[None] if fixed else y for x, y, fixed in zip(first, terms, are_fixed, strict=True)]
    thetas = [
        np.ones((len(x), 1)) if fixed else x for x, fixed in zip(weights, are_fixed, strict=True)
    ]
    flat = [stack.reshape(-1, stack.shape[-1]) for stack in stacks]
    rows = np.vstack(flat)
    if len(rows) < rows.shape[1]:
        rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
    parts = np.split(rows, np.cumsum([len(x) for x in flat])[:-1])
    stacks = [x.reshape(*y.shape[:-1], rows.shape[1]) for x, y in zip(parts, stacks, strict=True)]
    return Along(Forms(*stacks), Weights(*thetas))


def primal(system: ReducedDynamics, steps: Steps, course: Course, smoother: Smoother) -> Primal:
    """The residuals of the state, for the solution's z and for any."""
    data, start, path, schedule = system.projection, course.start, smoother.path, steps.schedule
    size, modes, root = steps.evolution.size, steps.evolution.modes, math.sqrt(course.lam)
    riesz = _in_few_coordinates(steps.evolution.riesz, steps.weights)
    kept, fresh = map(np.append, (0, 1), persistence(np.diff(schedule.elapsed), course.memory))
    scales = np.append(np.ones(size), data.lift_scales)
    residuals, before, after, sizes_u = np.zeros((4, len(steps.rates), 2))

    rows = np.zeros((1, modes + len(scales)))  # each is u, and then ξ
    for row in range(len(schedule)):
        rows[:, :modes] *= kept[row]
        rows[0, :modes] = path.u[row]
        if fresh[row]:
            innovations = root * fresh[row] * np.eye(modes, rows.shape[1])
            rows = np.vstack([rows[:1], compressed(np.vstack([rows[1:], innovations]))])
        u, states, is_state = rows[:, :modes], rows[:, modes:], np.eye(1, len(rows))[0]
        for step in schedule.steps_of(row) if row or start.is_steady else ():
            later, forms = steps.advance(step, states, u, is_state), riesz(step)
            defects = forms.defect(forms.loads(u, is_state), states, later, steps.rates[step])
            residuals[step], sizes_u[step] = _pair(defects), _pair(u)
            before[step], after[step] = _pair(states * scales), _pair(later * scales)
            states = later
        rows[:, modes:] = states
        if row == 0:
            rows[0, modes + size :] += start.mean + path.c @ start.shapes
            rows = np.vstack([rows, np.pad(start.shapes, [(0, 0), (modes + size, 0)])])

    # A state is a sum of its part in Y_R and of each offset.
    slack, parts = _slack(system, steps), math.sqrt(1 + steps.evolution.offsets)
    delta = parts * (slack.a * after + slack.mass * (before + after)) + slack.b * sizes_u
    acts = np.append(start.is_steady, np.ones(len(delta) - 1))
    delta[:, 0] += acts * slack.f[:, 0]
    residuals[:, ANY] += acts * root * (np.abs(steps.weights.b) @ data.b_norms_outside)
    return Primal(residuals + delta, delta)


def without_adjoints(pull: Array, misfits: Array) -> Dual:
    """For p = 0, whose residual is Wᵀd. Both arguments have an entry per step."""
    residuals = np.column_stack([pull * misfits, np.full(len(pull), np.inf)])
    return Dual(residuals, np.zeros(residuals.shape), np.zeros(residuals.shape))


def dual(
    system: ReducedDynamics, steps: Steps, course: Course, smoother: Smoother, pull: Array
) -> Dual:
    """The reduced adjoints, for the solution's d and for any."""
    data, record, schedule = system.projection, course.record, steps.schedule
    size, first_riesz = steps.evolution.size, steps.evolution.size + steps.evolution.offsets
    transposed = Along(steps.evolution.transposed, steps.weights)
    residuals, sizes, outside, misfits = np.zeros((4, len(steps.rates), 2))

    rows, later = np.zeros((1, size)), len(steps.rates) - 1  # the adjoints of the later step
    for row in reversed(range(len(schedule))):
        for step in reversed(schedule.steps_of(row) if row or course.start.is_steady else ()):
            loads = steps.rates[later] * rows @ steps.forms(later).mass[:size].T
            defects = steps.rates[later] * rows @ transposed(later).mass
            if (metric := record.metrics[row]) and step == row * schedule.substeps:
                d, W = smoother.misfit[record.place(row)], metric.on_span.T
                misfits[step] = row_norms(d), 1.0
                loads = _with_sensors(loads, d, W[:, :size])
                defects = _with_sensors(defects, d, W[:, first_riesz:])
            rate, forms = steps.rates[step], transposed(step)
            rows, later = loads @ steps.inverse(step).T, step
            residuals[step] = _pair(defects - rows @ forms.a - rate * rows @ forms.mass)
            sizes[step] = _pair(rows)
            if data.residual_u is not None:
                outside[step] = _pair(
                    rows @ np.tensordot(steps.weights.b[step], data.residual_u, 1)
                )
        rows = np.vstack([rows[:1], compressed(rows[1:])])

    slack = _slack(system, steps)
    delta = (slack.a + slack.mass) * sizes + data.roundoff * pull[:, None] * misfits
    delta[:-1] += (slack.mass * sizes)[1:]
    if data.residual_u is not None:
        outside += slack.b * sizes
    return Dual(residuals + delta, sizes, math.sqrt(course.lam) * outside)


def _with_sensors(loads: Array, d: Array, W: Array) -> Array:
    """Wᵀd is added to the solution's own row, and each unit misfit gets a row."""
    loads = np.vstack([loads, W])
    loads[0] += d @ W
    return loads
