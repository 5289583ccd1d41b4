"""One large case in a process of its own, so that its memory can be told. Prints JSON."""

import argparse
import json
import resource

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from measure import timed
from offline import whole_phase

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE, ThermalBlock, legendre

COMM = MPI.COMM_WORLD


def cube(cells):
    """The thermal block's counterpart in three dimensions, heated from z = 0."""
    msh = mesh.create_unit_cube(COMM, cells, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    bottom = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], 0))
    ds = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 2, bottom, 1))
    mu1, mu2 = (tdv.Parameter(msh, name, 0.1, 10, log=True) for name in MU_TRUE)
    inside = ufl.max_value(abs(x[0] - 0.5), ufl.max_value(abs(x[1] - 0.5), abs(x[2] - 0.5))) < 0.25
    conductivity = ufl.conditional(inside, mu1, ufl.conditional(x[2] > 0.5, mu2, 1.0))
    stiffness = ufl.inner(ufl.grad(y), ufl.grad(v))

    def on_bottom(u, w):
        return u * w * ds

    return tdv.Model(
        a=conductivity * stiffness * ufl.dx,
        f=v * ds,
        correction=tdv.Correction(legendre(x[0]), b=on_bottom, product=on_bottom),
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[2] > 1 - 1e-9), V)],
        product=stiffness * ufl.dx,
    )


def solve_time(truth, readings):
    """The faster of two solves, each at a new μ, and the most iterations."""
    runs = [
        timed(lambda mu=mu: truth.solve(readings, mu=mu, lam=100))
        for mu in (MU_TRUE, {"mu1": 0.4, "mu2": 3.0})
    ]
    return min(seconds for seconds, _ in runs), max(solution.iterations for _, solution in runs)


def truth_case(dim, cells):
    model = ThermalBlock(cells).model if dim == 2 else cube(cells)
    heights = [0.02] * 5 + [0.25] * 3 + [0.5] * 3 + [0.75] * 3
    places = [[0.618 * (i + 0.1) % 1, 0.5, height] for i, height in enumerate(heights)]
    sensors = tdv.PointSensors(model.function_space, np.array(places)[:, [0, 1, 2][:: 4 - dim]])
    setup, truth = timed(lambda: tdv.TruthProblem(model, sensors, solver="gamg"))
    seconds, iterations = solve_time(truth, 2.2 - 1.2 * np.array(heights))
    return {"setup": setup, "solve": seconds, "iterations": iterations}


def chain_case(cells, path):
    block = ThermalBlock(cells)
    seconds, rom = timed(lambda: whole_phase(block))
    readings = rom.forward(MU_TRUE, [0.5, -0.16, 0.0, 0.14])
    assert abs(rom.estimate(readings, lam=1e6).mu["mu1"] / MU_TRUE["mu1"] - 1) < 1e-3
    result = {"offline": seconds, "memory": peak_memory(), "ranks": COMM.size}
    rom.save(path, fields=False)
    truths = (
        tdv.TruthProblem(block.model, rom.sensors, "elimination", solver=solver)
        for solver in ("direct", "gamg")
    )
    return result | {"truth": min(solve_time(truth, readings)[0] for truth in truths)}


def peak_memory():
    """In GB, summed over the ranks."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["truth2", "truth3", "chain"])
    parser.add_argument("cells", type=int, help="per side")
    parser.add_argument("path", nargs="?", help="where the chain saves its reduced model")
    case, cells, path = vars(parser.parse_args()).values()
    dim = 3 if case == "truth3" else 2
    found = chain_case(cells, path) if case == "chain" else truth_case(dim, cells)
    found = {"unknowns": (cells + 1) ** dim, "memory": peak_memory()} | found
    if COMM.rank == 0:
        print(json.dumps(found))
