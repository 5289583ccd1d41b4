"""How far an estimate is from the truth behind the data, and how near it could come."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE, ThermalBlock, legendre, true_flux

_nodes, _weights = np.polynomial.legendre.leggauss(20)
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2  # a quadrature rule on the bottom edge


def log_distance(first: dict[str, float], second: dict[str, float]) -> float:
    """The Euclidean distance of two parameters in log10."""
    return float(np.linalg.norm(np.log10([first[name] / second[name] for name in first])))


def flux(correction: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The model's flux of 1 with a correction, or with one per row."""
    return 1 + correction @ legendre(x)


def flux_error(correction: np.ndarray) -> float:
    """The L² distance of the corrected flux from the true one."""
    return float(np.sqrt(WEIGHTS @ (flux(correction, NODES) - true_flux(NODES)) ** 2))


def state_product(first: fem.Function, second: fem.Function) -> float:
    """The inner product of Y. Collective."""
    form = fem.form(ufl.inner(ufl.grad(first), ufl.grad(second)) * ufl.dx)
    return first.function_space.mesh.comm.allreduce(fem.assemble_scalar(form), MPI.SUM)


def state_error(state: fem.Function, true_state: fem.Function) -> float:
    """The distance of two states in Y. Collective."""
    difference = state.copy()
    difference.x.array[:] -= true_state.x.array
    return state_product(difference, difference) ** 0.5


def best_fit_errors(block: ThermalBlock) -> tuple[float, float]:
    """The least errors in the flux and in the state that a cubic correction allows. Collective."""
    projection = legendre(NODES) @ (WEIGHTS * (true_flux(NODES) - 1))

    # The source is itself a cubic, so the states for the four corrections span Y_μ.
    truth = tdv.TruthProblem(block.model, tdv.PointSensors(block.V, [[0.5, 0.5]]), "elimination")
    states, true_state = [truth.forward(MU_TRUE, unit) for unit in np.eye(4)], block.true_state()
    gram = [[state_product(first, second) for second in states] for first in states]
    shares = np.linalg.solve(gram, [state_product(state, true_state) for state in states])
    nearest = fem.Function(block.V)
    nearest.x.array[:] = shares @ [state.x.array for state in states]
    return flux_error(projection), state_error(nearest, true_state)
