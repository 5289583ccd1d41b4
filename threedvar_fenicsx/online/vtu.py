"""Writing fields for ParaView, with no finite-element library."""

import base64
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..core.arrays import Array
from ..core.files import FilePath, atomic_write
from .fields import Drawing

# Its node order changed with version 2.2 of the format, which not every reader knows.
_LAGRANGE_HEXAHEDRON = 72
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def write_vtu(path: FilePath, drawing: Drawing, vectors: Mapping[str, Array]) -> None:
    """An unstructured grid with the named finite-element vectors as point data."""
    add = ElementTree.SubElement
    count, nodes = drawing.cells.shape
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="2.2" if drawing.cell_type == _LAGRANGE_HEXAHEDRON else "1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    sizes = {"NumberOfPoints": str(len(drawing.points)), "NumberOfCells": str(count)}
    piece = add(add(root, "UnstructuredGrid"), "Piece", sizes)
    _add_array(add(piece, "Points"), "points", "Float64", drawing.points)
    cells, data = add(piece, "Cells"), add(piece, "PointData")
    _add_array(cells, "connectivity", "Int64", drawing.cells.ravel())
    _add_array(cells, "offsets", "Int64", nodes * np.arange(1, count + 1))
    _add_array(cells, "types", "UInt8", np.full(count, drawing.cell_type))
    for name, vector in vectors.items():
        values = drawing.at_points(vector)
        if values.shape[1] == 2:  # ParaView's vectors have three components
            values = np.pad(values, [(0, 0), (0, 1)])
        _add_array(data, name, "Float64", values[:, 0] if values.shape[1] == 1 else values)
    with atomic_write(path) as stream:
        ElementTree.ElementTree(root).write(stream, xml_declaration=True, encoding="utf-8")


def _add_array(parent: ElementTree.Element, name: str, kind: str, values: Any) -> None:
    element = ElementTree.SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    if values.ndim > 1:
        element.set("NumberOfComponents", str(values.shape[1]))
    payload = values.astype(_TYPES[kind]).tobytes()
    element.text = base64.b64encode(len(payload).to_bytes(8, "little") + payload).decode()
