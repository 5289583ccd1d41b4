"""Draws overview.png, the picture on the manual's first page."""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import threedvar_fenicsx as tdv

msh = mesh.create_unit_interval(MPI.COMM_SELF, 200)
V = fem.functionspace(msh, ("Lagrange", 1))
y, v, (x,) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
model = tdv.Model(
    a=y.dx(0) * v.dx(0) * ufl.dx,
    f=v * ufl.dx,
    correction=tdv.Correction(
        V, b=lambda u, v: u * v * ufl.dx, product=lambda u, w: u * w * ufl.dx
    ),
    bcs=[fem.dirichletbc(0.0, ends, V)],
)
places = np.linspace(0.1, 0.9, 7)
truth = tdv.TruthProblem(model, tdv.PointSensors(V, places))
hidden = 3 * ufl.exp(-(((x - 0.7) / 0.15) ** 2))
readings = truth.sensors.read(truth.forward(correction=hidden))
readings += 0.001 * np.random.default_rng(0).normal(size=len(places))
solution = truth.solve(readings, lam=10, noise=0.001)

figure, axes = plt.subplot_mosaic(
    [["state", "source"], ["steps", "steps"]],
    figsize=(9, 5),
    height_ratios=[3, 1.5],
    layout="constrained",
)
nodes = V.tabulate_dof_coordinates()[:, 0]
order = np.argsort(nodes)
nodes = nodes[order]
state, source, steps = axes.values()
state.plot(nodes, truth.forward().x.array[order], "--", color="grey", label="the model alone")
state.plot(nodes, solution.state.x.array[order], color="C0", label="with its correction")
state.plot(places, readings, "o", color="black", label="readings")
state.set(title="The state y: a rod's temperature", xlabel="position", ylim=(0, 0.36))
source.plot(nodes, 3 * np.exp(-(((nodes - 0.7) / 0.15) ** 2)), ":", color="black", label="real")
source.plot(nodes, solution.correction.x.array[order], color="C0", label="found from the readings")
source.set(title="The correction u: heat that the model left out", xlabel="position")
for panel in (state, source):
    panel.legend(frameon=False, loc="upper left")
    panel.spines[["top", "right"]].set_visible(False)

steps.axis("off")
boxes = {
    0.10: "Truth:\nfinite elements, up to\nmillions of unknowns",
    0.49: "Reduced model:\nabout a hundred\nunknowns, in one file",
    0.88: "State, correction and\nparameters, with\nbounds on their errors",
}
for centre, text in boxes.items():
    frame = {"boxstyle": "round,pad=0.5", "facecolor": "#e8f0f8", "edgecolor": "C0"}
    steps.text(centre, 0.45, text, ha="center", va="center", bbox=frame, size=9.5)
for start, above, below in (
    (0.225, "offline, once", "seconds to\nminutes"),
    (0.612, "online, for each\nset of readings", "under a\nmillisecond"),
):
    steps.annotate("", (start + 0.14, 0.45), (start, 0.45), arrowprops={"arrowstyle": "-|>"})
    steps.text(start + 0.07, 0.52, above, ha="center", va="bottom", size=9.5, weight="bold")
    steps.text(start + 0.07, 0.38, below, ha="center", va="top", size=9.5)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
