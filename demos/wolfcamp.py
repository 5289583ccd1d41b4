"""Measured data: a map of the water level in the Wolfcamp aquifer, with its uncertainty.

The heads at 85 wells are from Harper and Furr (1986), as tabulated in N. Cressie, "Statistics for
Spatial Data" (1993). Nothing else is given: neither their noise, nor the size of the recharge.
Distances are in km, and heads in m.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, gather_triangles, is_root, say
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import threedvar_fenicsx as tdv

options = arguments(__doc__)
CORNERS = np.array([[-300.0, -210.0], [250.0, 200.0]])  # well clear of the outermost wells
WELLS = Path(__file__).with_name("data") / "wolfcamp.csv"
names = np.loadtxt(WELLS, str, delimiter=",", skiprows=1, usecols=0)
*places, heads = np.loadtxt(WELLS, delimiter=",", skiprows=1, usecols=(1, 2, 3)).T

msh = mesh.create_rectangle(MPI.COMM_WORLD, CORNERS, [8, 6] if options.small else [16, 12])
V, U = (fem.functionspace(msh, ("Lagrange", degree)) for degree in (2, 1))
h, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

# Far from the wells the head is an unknown plane.
level = tdv.Parameter(msh, "level", 0, 1500)
east, north = (tdv.Parameter(msh, f"slope_{way}", -5, 5) for way in ("east", "north"))
edge = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
plane = tdv.Dirichlet(
    level + east * x[0] + north * x[1], fem.locate_dofs_topological(V, 1, edge), V
)

# Inside, −Δh is an unknown recharge, which may differ from one node to the next.
recharge = tdv.Correction(U, b=lambda u, v: u * v * dx, product=lambda u, w: u * w * dx)
model = tdv.Model(a=inner(grad(h), grad(v)) * dx, correction=recharge, bcs=[plane])
wells = tdv.PointSensors(V, np.transpose(places), names.tolist(), unit="m")

rom = tdv.reduce(model, wells)
answer = rom.posterior(heads)
say(f"{rom}\n{answer}")
rom.write_vtu(options.output / "wolfcamp.vtu", answer)

# A well that is left out takes no part in its own prediction, nor in the noise and λ for it.
checked = answer.leave_one_out
say(
    f"Each well from the others: {checked.rmse:.1f} m, with {checked.inside} of {len(heads)} inside"
)

fields = [gather_triangles(field) for field in (answer.state, answer.std.state)]
if is_root:
    figure, (mean, spread, left_out) = plt.subplots(
        1, 3, figsize=(13, 4.4), width_ratios=(4, 4, 3), layout="constrained"
    )
    panels = [
        (mean, "Head", np.arange(100, 1301, 100), "viridis"),
        (spread, "Its standard deviation", np.arange(10, 101, 10), "magma_r"),
    ]
    for (axes, title, levels, cmap), field in zip(panels, fields, strict=True):
        colours = axes.tricontourf(*field, levels, cmap=cmap, extend="both")
        figure.colorbar(colours, ax=axes, label="m", location="bottom", shrink=0.8)
        axes.set(title=title, xlabel="east (km)", ylabel="north (km)", aspect="equal")
    mean.scatter(*places, c=heads, vmin=100, vmax=1300, edgecolors="w", s=28)
    spread.plot(*places, "k.", ms=4)
    left_out.errorbar(heads, checked.mean, 1.96 * checked.std, fmt="o", c="#0072B2", ms=3, lw=0.5)
    left_out.axline((500, 500), slope=1, c="k", lw=0.8)
    left_out.set(title="Each well from the other 84", xlabel="measured (m)")
    left_out.set_ylabel("predicted, with its 95% interval (m)")
    figure.savefig(options.output / "wolfcamp.png", dpi=110)
say(f"The picture is {options.output / 'wolfcamp.png'}")
