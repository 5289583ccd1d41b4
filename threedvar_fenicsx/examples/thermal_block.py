"""The thermal block of the paper's section 6."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import threedvar_fenicsx as tdv

MU_TRUE = {"mu1": 7.0, "mu2": 0.3}


def legendre(x: Any) -> list[Any]:
    """The first four Legendre polynomials, orthonormal on (0, 1), in UFL or NumPy."""
    t = 2 * x - 1
    return [t**0, 3**0.5 * t, 5**0.5 * (3 * t**2 - 1) / 2, 7**0.5 * (5 * t**3 - 3 * t) / 2]


def true_flux(x: Any, sin: Callable[[Any], Any] = np.sin) -> Any:
    """The flux behind the paper's synthetic data. The model assumes 1."""
    return 1.5 + 0.3 * sin(2 * np.pi * x)


class ThermalBlock:
    """A square of three materials, held at zero on top and heated by an uncertain flux from below.

    Args:
        cells: The cells per side, a multiple of 4.
        comm: The ranks that share the mesh.

    Attributes:
        V: The space of the temperature.
        model: The model, with the conductivities ``mu1`` and ``mu2``, and a cubic correction.
    """

    def __init__(self, cells: int = 64, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        if cells < 4 or cells % 4:
            raise ValueError("cells must be a multiple of 4, so that the mesh fits the materials.")
        msh = mesh.create_unit_square(comm, cells, cells)
        self.V = fem.functionspace(msh, ("Lagrange", 1))
        y, v, x = ufl.TrialFunction(self.V), ufl.TestFunction(self.V), ufl.SpatialCoordinate(msh)

        bottom = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0))
        self._ds = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, bottom, 1))
        top = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[1], 1))

        mu1, mu2 = (tdv.Parameter(msh, name, 0.1, 10, log=True) for name in ("mu1", "mu2"))
        inclusion = ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25
        conductivity = ufl.conditional(inclusion, mu1, ufl.conditional(x[1] > 0.5, mu2, 1.0))
        self._shared = {
            "a": conductivity * inner(grad(y), grad(v)) * ufl.dx,
            "bcs": [fem.dirichletbc(0.0, top, self.V)],
            "product": inner(grad(y), grad(v)) * ufl.dx,
        }
        self.model = self._with_flux(1.0, legendre(x[0]))

    def _with_flux(self, flux: Any, modes: list[Any]) -> tdv.Model:
        def on_bottom(u: Any, v: Any) -> ufl.Form:
            return u * v * self._ds

        correction = tdv.Correction(modes, b=on_bottom, product=on_bottom)
        source = on_bottom(flux, ufl.TestFunction(self.V))
        return tdv.Model(f=source, correction=correction, **self._shared)

    def library(self, points: int = 97) -> tdv.GaussianSensors:
        """The paper's candidates: Gaussians of width 0.01 on a grid, named by their place in %."""
        axis = np.linspace(0.02, 0.98, points)
        centres = [(x, y) for y in axis for x in axis]
        names = [f"x{100 * x:02.0f}y{100 * y:02.0f}" for x, y in centres] if points <= 97 else None
        return tdv.GaussianSensors(self.V, centres, 0.01, names)

    def true_state(self) -> fem.Function:
        """The state for ``MU_TRUE`` and the true flux, which no cubic can match."""
        model = self._with_flux(true_flux(ufl.SpatialCoordinate(self.V.mesh)[0], ufl.sin), [1.0])
        anywhere = tdv.PointSensors(self.V, [[0.5, 0.5]])
        return tdv.TruthProblem(model, anywhere, "elimination").forward(MU_TRUE)
