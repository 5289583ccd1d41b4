"""Mesh the bracket with Gmsh, and write bracket.xdmf beside this file. Run it on one rank."""

from pathlib import Path

from mpi4py import MPI

import gmsh
from dolfinx import io
from dolfinx.io.gmsh import model_to_mesh

WALL, PAD = 1, 2
OUTLINE = [(0, 0), (0.02, 0), (0.2, 0.085), (0.2, 0.12), (0.15, 0.12), (0, 0.12)]  # in m

gmsh.initialize()
shapes = gmsh.model.occ
corners = [shapes.addPoint(x, y, 0) for x, y in OUTLINE]
edges = [shapes.addLine(p, q) for p, q in zip(corners, corners[1:] + corners[:1], strict=True)]
hole = shapes.addCircle(0.06, 0.072, 0, 0.022)
face = shapes.addPlaneSurface([shapes.addCurveLoop(edges), shapes.addCurveLoop([hole])])
shapes.synchronize()
gmsh.model.addPhysicalGroup(2, [face], 1)
gmsh.model.addPhysicalGroup(1, [edges[5]], WALL)
gmsh.model.addPhysicalGroup(1, [edges[3]], PAD)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.006)
gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 48)  # edges per full circle
gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2)
gmsh.finalize()

# As text, the mesh is one file, which DOLFINx reads without Gmsh.
path = Path(__file__).with_name("bracket.xdmf")
with io.XDMFFile(MPI.COMM_SELF, path, "w", io.XDMFFile.Encoding.ASCII) as file:
    data.mesh.name, data.facet_tags.name = "mesh", "edges"
    file.write_mesh(data.mesh)
    file.write_meshtags(data.facet_tags, data.mesh.geometry)
