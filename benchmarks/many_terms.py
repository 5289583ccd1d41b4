"""A model with many terms, where the default leaves the adjoints out."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from cameras import bound_against_spread
from dolfinx import fem, mesh
from measure import faster, timed

import threedvar_fenicsx as tdv


def patched_plate(cells=24):
    """A cooled plate with a patch in one corner, of unknown width, height and conductivity.

    Each quarter of the unit square is stretched to its real size, which gives nine terms.
    """
    msh = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    width, height = (tdv.Parameter(msh, name, 0.3, 0.7) for name in ("width", "height"))
    k = tdv.Parameter(msh, "k", 0.2, 5, log=True)
    a = 0
    for i, j in np.ndindex(2, 2):
        inside = ufl.And(abs(x[0] - 0.25 - i / 2) < 0.25, abs(x[1] - 0.25 - j / 2) < 0.25)
        ratio = (height, 1 - height)[j] / (width, 1 - width)[i]
        flux = ratio * y.dx(0) * v.dx(0) + y.dx(1) * v.dx(1) / ratio
        a += ufl.conditional(inside, 1.0, 0.0) * (k if i and j else 1) * flux * ufl.dx

    def load(u, w):
        return u * w * ufl.dx

    correction = tdv.Correction([1.0, x[0], x[1]], b=load, product=load)
    model = tdv.Model(a=a + y * v * ufl.ds, f=v * ufl.dx, correction=correction)
    places = [(i, j) for i in (0.1, 0.37, 0.63, 0.9) for j in (0.15, 0.45, 0.85)]
    return model, tdv.PointSensors(V, places)


def rows():
    model, sensors = patched_plate()
    ours, alone = timed(lambda: tdv.reduce(model, sensors))
    with warnings.catch_warnings(action="ignore", category=tdv.AccuracyWarning):  # it does not pay
        theirs, whole = timed(lambda: tdv.reduce(model, sensors, adjoints=True))
    work, baseline = f"Offline by default, N = {alone.size}", f"with adjoints, N = {whole.size}"
    yield faster(work, ours, baseline, theirs, 4)
    yield bound_against_spread(alone, np.random.default_rng(0))
