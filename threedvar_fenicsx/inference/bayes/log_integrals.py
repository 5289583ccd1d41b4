"""Integrals, draws and maxima over one variable, for many functions at once.

A function takes a row of nodes for each case, and gives the logarithms of its values there.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array

type LogFunction = Callable[[Array], Array]

_NODES = 32
_DEPTH = 12.0  # below the peak, in the logarithm: what lies deeper adds less than 1e-5
_RESOLUTION = 1e-7  # of a maximum's place, which round-off blurs at about that size
_LEVEL = 1e-6  # a rise over one interval that counts as none


def resolved(function: LogFunction, low: Array, high: Array, step: float) -> tuple[Array, Array]:
    """Nodes at most ``step`` apart that cover all but a negligible part, and the logs there."""
    count, rows = _NODES, np.arange(len(low))
    while True:
        nodes = np.linspace(low, high, count, axis=1)
        logs, width = function(nodes), float((high - low).max())
        if width <= step * (count - 1):
            return nodes, logs
        matters = logs >= logs.max(axis=1, keepdims=True) - _DEPTH
        first, last = matters.argmax(axis=1), count - 1 - matters[:, ::-1].argmax(axis=1)
        low = nodes[rows, np.maximum(first - 1, 0)]
        high = nodes[rows, np.minimum(last + 1, count - 1)]
        narrower = float((high - low).max())
        needed = int(narrower / step) + 2
        count = max(needed, 8) if needed <= 4 * _NODES or narrower > width / 2 else _NODES


def log_integral(nodes: Array, logs: Array) -> Array:
    """By the trapezoidal rule, which converges exponentially for such smooth peaks."""
    top = logs.max(axis=1)
    values = np.exp(logs - top[:, None])
    total = values.sum(axis=1) - (values[:, 0] + values[:, -1]) / 2
    return top + np.log(total * (nodes[:, 1] - nodes[:, 0]))


def draw(nodes: Array, logs: Array, rng: np.random.Generator) -> Array:
    """One point per row, from the density whose logarithm is linear between the nodes."""
    logs = np.maximum(logs - logs.max(axis=1, keepdims=True), -10 * _DEPTH)
    rises = np.diff(logs, axis=1)
    rises[np.abs(rises) < _LEVEL] = _LEVEL
    edges = np.cumsum(np.exp(logs[:, :-1]) * np.expm1(rises) / rises, axis=1)
    rows, (which, where) = np.arange(len(logs)), rng.random((2, len(logs)))
    chosen = (edges < (which * edges[:, -1])[:, None]).sum(axis=1)
    rise = rises[rows, chosen]
    step = nodes[:, 1] - nodes[:, 0]
    return nodes[rows, chosen] + step * np.log1p(where * np.expm1(rise)) / rise


def maximum(function: LogFunction, low: Array, high: Array) -> Array:
    """Where each function is largest."""
    count, rows = 4 * _NODES, np.arange(len(low))
    while True:
        nodes = np.linspace(low, high, count, axis=1)
        best = function(nodes).argmax(axis=1)
        if (high - low).max() <= _RESOLUTION * count:
            return nodes[rows, best]
        low, high = (
            nodes[rows, np.maximum(best - 1, 0)],
            nodes[rows, np.minimum(best + 1, count - 1)],
        )
        count = _NODES
