"""A measured aluminium rod, heated at one end and cooled by the air.

The data is that of R. C. Smith, "Uncertainty Quantification: Theory, Implementation, and
Applications" (2013), Table 3.2. Lengths are in cm, temperatures in °C, and power in W.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import threedvar_fenicsx as tdv

#: The steady temperatures at the 15 sensors.
READINGS = Path(__file__).with_name("aluminium_rod.csv")


def rod(comm: MPI.Comm = MPI.COMM_WORLD) -> tuple[tdv.Model, tdv.PointSensors]:
    """The model, whose correction is the flux at the heated end, and its sensors."""
    length, side, k, air = 70.0, 0.95, 2.37, 21.29
    msh = mesh.create_interval(comm, 140, [0, length])
    V = fem.functionspace(msh, ("Lagrange", 2))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    ends = mesh.locate_entities_boundary(msh, 0, lambda x: np.full(x.shape[1], True))
    is_far = mesh.compute_midpoints(msh, 0, ends)[:, 0] > length / 2
    tags = mesh.meshtags(msh, 0, ends, np.where(is_far, 2, 1).astype(np.int32))
    heated, far = (ufl.ds(tag, domain=msh, subdomain_data=tags) for tag in (1, 2))

    h = tdv.Parameter(msh, "h", 1e-4, 1e-2, log=True)
    model = tdv.Model(
        a=k * inner(grad(y), grad(v)) * dx + 4 / side * h * y * v * dx + h * y * v * far,
        f=4 / side * h * air * v * dx + h * air * v * far,
        correction=tdv.Correction(
            [1.0], b=lambda u, v: u * v * heated, product=lambda u, w: u * w * heated
        ),
    )
    places = range(10, 70, 4)
    return model, tdv.PointSensors(V, [[x] for x in places], [f"x{x}" for x in places], unit="°C")
