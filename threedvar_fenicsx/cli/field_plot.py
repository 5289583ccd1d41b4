"""A picture of the estimated state, with the sensors on it."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from scipy.spatial import Delaunay

from ..core.arrays import Array
from ..core.sensor_layout import SensorLayout
from ..online.fields import Drawing

_SURFACE_CELLS = (5, 9, 69, 70)  # VTK's triangles and quadrilaterals
_MOST_DOTS = 20_000  # which a figure draws in about a second
_MOST_NAMES = 30  # that can be read side by side
_MOST_MARKS = 300  # beyond that, the sensors would hide the field


def draw_field(
    figure: Figure, place: SubplotSpec, drawing: Drawing, values: Array, sensors: SensorLayout
) -> None:
    """A curve in 1D, a map in 2D, and otherwise the mesh's nodes as coloured dots."""
    title = "state"
    if drawing.parts:  # which have different units, so the first stands for all
        name, values = next(iter(drawing.split(values).items()))
        title = f"state's part {name}" if name.isdigit() else name
    if values.shape[1] > 1:
        title = f"magnitude of the {title}"
    field = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    points = drawing.points
    positions = np.pad(sensors.positions, [(0, 0), (0, 3 - sensors.positions.shape[1])])
    positions[np.isnan(sensors.positions).all(axis=1)] = np.nan
    if len(sensors) > _MOST_MARKS:
        positions = positions[:0]
    _, has_y, has_z = np.ptp(points, axis=0) > 0
    if not (has_y or has_z):
        axes, order = figure.add_subplot(place, xlabel="x", ylabel=title), np.argsort(points[:, 0])
        x, y = points[order, 0], field[order]
        axes.plot(x, y)
        at_sensors = np.interp(positions[:, 0], x, y)
        if len(positions):
            axes.plot(positions[:, 0], at_sensors, "|k", markersize=10, label="sensors")
            axes.legend()
        return
    marks = {"color": "white", "edgecolors": "black"}
    if drawing.cell_type in _SURFACE_CELLS and not has_z:
        axes = figure.add_subplot(place, xlabel="x", ylabel="y", aspect="equal")
        axes.locator_params(axis="x", nbins=4)  # map coordinates have long labels
        # Every cell orders its nodes alike, so the first shows how to cut them all into triangles.
        pieces = Delaunay(points[drawing.cells[0], :2]).simplices
        triangles = drawing.cells[:, pieces].reshape(-1, 3)
        colours = axes.tripcolor(
            *points.T[:2], field, triangles=triangles, shading="gouraud", rasterized=True
        )
        axes.scatter(*positions.T[:2], clip_on=False, **marks)
        box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7}
        for name, point in zip(sensors.names, positions, strict=False):
            if len(sensors) <= _MOST_NAMES and np.isfinite(point).all():
                axes.annotate(name, point[:2], (5, 5), textcoords="offset points", size=7, bbox=box)
    else:
        axes = figure.add_subplot(
            place, projection="3d", computed_zorder=False, xlabel="x", ylabel="y", zlabel="z"
        )
        shown = np.random.default_rng(0).permutation(len(points))[:_MOST_DOTS]
        size = np.clip(4e4 / len(shown), 4, 60)
        colours = axes.scatter(*points[shown].T, c=field[shown], s=size, rasterized=True)
        axes.scatter(*positions.T, depthshade=False, **marks)
        axes.set_aspect("equal")
    figure.colorbar(colours, ax=axes, label=title, shrink=0.8, pad=0.1 if has_z else 0.05)
