"""Map the power of a chip from thermocouples in its heat sink, with the fan's cooling unknown.

An aluminium base of 52 × 52 × 4 mm carries six fins, and a chip of 32 × 32 mm heats it from below.
The correction is the power of each of 4 × 4 tiles of the chip. Units: mm, W and °C.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from common import arguments, check_bounds, is_root, say
from dolfinx import fem, mesh
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from ufl import dx, grad, inner

import threedvar_fenicsx as tdv

options = arguments(__doc__)
SIDE, BASE, TOP, PITCH, FIN, TILE = 52, 4, 28, 10, 2, 8
CONDUCTIVITY, AIR, NOISE, TRUE_H = 0.2, 25.0, 0.05, 90.0
UNDERSIDE, COOLED = 1, 2

# Cut the sink out of a block of hexahedra.
cells = [26, 26, 7] if options.small else [52, 52, 14]
extent = [[0, 0, 0], [SIDE, SIDE, TOP]]
block = mesh.create_box(MPI.COMM_WORLD, extent, cells, mesh.CellType.hexahedron)
every_cell = np.arange(block.topology.index_map(3).size_local, dtype=np.int32)
middle = mesh.compute_midpoints(block, 3, every_cell).T
msh = mesh.create_submesh(block, 3, every_cell[(middle[2] < BASE) | (middle[0] % PITCH < FIN)])[0]
msh.topology.create_connectivity(2, 3)
surface = mesh.exterior_facet_indices(msh.topology)
tags = np.where(mesh.compute_midpoints(msh, 2, surface)[:, 2] < 1e-9, UNDERSIDE, COOLED)
ds = ufl.ds(domain=msh, subdomain_data=mesh.meshtags(msh, 2, surface, tags.astype(np.int32)))
V = fem.functionspace(msh, ("Lagrange", 1))
T, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

# Each mode spreads one watt over its tile, and the product is the sum of the squared tile powers.
borders = 10 + TILE * np.arange(5)
centres = borders[:-1] + TILE / 2
offsets = [ufl.max_value(abs(x[0] - i), abs(x[1] - j)) for j in centres for i in centres]
underside = ds(UNDERSIDE)
correction = tdv.Correction(
    [ufl.conditional(offset < TILE / 2, 1 / TILE**2, 0) for offset in offsets],
    b=lambda u, v: u * v * underside,
    product=lambda u, w: TILE**2 * u * w * underside,
)
h = tdv.Parameter(msh, "h", 20, 200, log=True)  # in W/(m² K), hence the 1e-6 below
a = CONDUCTIVITY * inner(grad(T), grad(v)) * dx + 1e-6 * h * T * v * ds(COOLED)
from_air = 1e-6 * h * AIR * v * ds(COOLED)
model = tdv.Model(a=a, f=from_air, correction=correction)

# Offline. Thermocouples on two fins tell the cooling from the power. The placement adds holes,
# drilled to 1 mm from the underside, until every power map is seen with β_T ≥ 0.3.
holes = tdv.PointSensors(V, [(i, j, 1) for i in range(2, SIDE, 4) for j in range(2, SIDE, 4)])
fins = tdv.PointSensors(V, [(11, 26, TOP), (41, 26, TOP)], ["left fin", "right fin"])
placement = tdv.Placement(holes, beta=0.3, installed=fins, training=9)
junction = tdv.PointSensors(V, [(20, 32, 0)], ["core temperature"])
rom = tdv.reduce(model, placement, tol=1e-3, outputs=junction, training=25)
say(rom)


def power_density(x):
    """Two round cores of 20 W and 12 W, which no tiles can match. In W/mm²."""
    cores = (20, 20, 32, 5.0), (12, 33, 19, 4.0)
    return sum(
        power / (np.pi * r**2) * np.exp(-((x[0] - i) ** 2 + (x[1] - j) ** 2) / r**2)
        for power, i, j, r in cores
    )


density = fem.Function(V)
density.interpolate(power_density)
powered = tdv.Model(a=a, f=from_air + density * v * underside, correction=correction)
real = tdv.TruthProblem(powered, junction).forward({"h": TRUE_H})
readings = np.random.default_rng(4).normal(rom.sensors.read(real), NOISE)

# Online. λ is the prior variance of a tile's power: 4 W would be no surprise.
settings = {"lam": 4.0**2, "noise": NOISE}
solution = rom.reconstruct(rom.estimate(readings, cost="objective", **settings))
spread, (actual,) = solution.posterior_std, junction.read(real)
say(f"Heat transfer: {solution.mu['h']:.1f} ± {spread.mu['h']:.1f} W/(m² K) (true {TRUE_H:.1f})")
say(f"Chip power: {solution.correction.sum():.1f} W (true 32.0)")
say(f"Core temperature: {solution.outputs['core temperature']:.2f} °C (true {actual:.2f})")
truth = tdv.TruthProblem(model, rom.sensors, "elimination", outputs=junction)
check_bounds(truth, solution, truth.solve(readings, mu=solution.mu, **settings))
rom.write_vtu(options.output / "heat_sink.vtu", solution)

# To draw the sink, take the estimate on each face of its surface, and gather the faces on rank 0.
corners = msh.geometry.x[mesh.entities_to_geometry(msh, 2, surface)[:, [0, 1, 3, 2]]]
behind = msh.topology.connectivity(2, 3)
on_faces = solution.state.eval(corners.mean(axis=1), behind.array[behind.offsets[surface]])
faces, temperatures = msh.comm.gather(corners), msh.comm.gather(on_faces.ravel())
if is_root:
    figure = plt.figure(figsize=(12, 3.6), layout="constrained")
    true_map, tile_map = (figure.add_subplot(1, 3, i, aspect="equal") for i in (1, 2))
    fine, style = np.linspace(borders[0], borders[-1], 65), {"cmap": "inferno", "clim": (0, 26)}
    true_map.pcolormesh(fine, fine, 100 * power_density(np.meshgrid(fine, fine)), **style)
    found = 100 * solution.correction.reshape(4, 4) / TILE**2
    tiles = tile_map.pcolormesh(borders, borders, found, **style)
    tile_map.plot(*rom.sensors.positions[len(fins) :, :2].T, "wo", mec="k", label="in the base")
    tile_map.plot(*fins.positions[:, :2].T, "c^", mec="k", label="on a fin")
    tile_map.legend(loc="upper center", ncols=2, fontsize="small")
    plan = {"xlabel": "x (mm)", "ylabel": "y (mm)", "xlim": (0, SIDE), "ylim": (0, SIDE)}
    true_map.set(title="True chip", **plan)
    tile_map.set(title="Estimated tiles, and sensors", **plan)
    figure.colorbar(tiles, ax=tile_map, label="power density (W/cm²)")
    sink = figure.add_subplot(1, 3, 3, projection="3d", elev=25, azim=-78)
    skin = Poly3DCollection(np.vstack(faces), array=np.hstack(temperatures), antialiased=False)
    sink.add_collection3d(skin)
    sink.set(title="Estimated temperature", zlabel="z (mm)", zticks=[0, 10, 20], **plan)
    sink.set_aspect("equal")
    figure.colorbar(skin, ax=sink, label="temperature (°C)", pad=0.12)
    figure.savefig(options.output / "heat_sink.png")
