"""What the demos share: their command line, and printing, checking and drawing under MPI."""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib
import numpy as np
from dolfinx import fem
from matplotlib.tri import Triangulation

matplotlib.use("Agg")  # pictures go to files, so no display is needed

is_root = MPI.COMM_WORLD.rank == 0


def arguments(description: str, output: str = "results") -> argparse.Namespace:
    """The options ``output``, a folder that now exists, and ``small``."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(output),
        metavar="DIR",
        help=f"where the files go (default: {output})",
    )
    parser.add_argument("--small", action="store_true", help="a coarse run of a few seconds")
    options = parser.parse_args()
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.output}: {error.strerror}")
    return options


def say(*args: object) -> None:
    """Print on rank 0. Every rank evaluates the arguments, so they may be collective."""
    if is_root:
        print(*args, flush=True)


def check_bounds(truth, reduced, exact) -> None:
    """Print the bounds of a reconstructed solution beside its real errors. Collective."""
    error, size = truth.distance(reduced, exact).state, exact.norms.state
    say("Distance from the finite-element 3D-VAR solution:")
    say(f"  state (relative): error {error / size:.2e}, bound {reduced.bounds.state / size:.2e}")
    for name, value in reduced.outputs.items():
        error = abs(value - exact.outputs[name])
        say(f"  {name}: error {error:.2e}, bound {reduced.output_bounds[name]:.2e}")


def gather_triangles(function: fem.Function) -> tuple[Triangulation, np.ndarray] | None:
    """A scalar Function on a 2D mesh as triangles and vertex values, on rank 0. Collective.

    Other ranks get None. Quadrilaterals are halved. Where the function jumps, a vertex takes the
    value in one of its cells.
    """
    msh = function.function_space.mesh
    if msh.topology.dim != 2 or function.ufl_shape:
        raise ValueError("gather_triangles draws a scalar Function on a 2D mesh.")
    linear = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    linear.interpolate(function)
    dofmap = linear.function_space.dofmap
    owned = dofmap.index_map.size_local
    cells = dofmap.list[: msh.topology.index_map(2).size_local]
    if cells.shape[1] == 4:
        cells = np.vstack([cells[:, [0, 1, 3]], cells[:, [0, 3, 2]]])
    parts = msh.comm.gather(
        (
            linear.function_space.tabulate_dof_coordinates()[:owned],
            dofmap.index_map.local_to_global(cells.ravel()).reshape(-1, 3),
            linear.x.array[:owned],
        )
    )
    if parts is None:
        return None
    points, triangles, values = map(np.concatenate, zip(*parts, strict=True))
    return Triangulation(points[:, 0], points[:, 1], triangles), values
