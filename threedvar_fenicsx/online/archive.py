"""A reduced model as the entries of its file. The manual documents the format."""

import math
from contextlib import suppress
from dataclasses import asdict, replace
from importlib.metadata import PackageNotFoundError, version
from sys import modules
from typing import Any

import numpy as np

from ..core.coefficients import Coefficients, Interpolated
from ..core.expressions import ONE, parse
from ..core.files import FilePath
from ..core.output_map import OutputMap
from ..core.parameters import ParameterBox, Range
from ..core.sensor_layout import SensorLayout
from ..inference.metric import NormBound, SensorNorms
from . import container
from .contents import Contents, Mass, Transient
from .fields import CellMaps, Drawing, Field, Modes
from .lower_bounds import (
    Coercivity,
    GivenExpression,
    GivenFunction,
    MinTheta,
    NaturalNorm,
    SaddlePoint,
    SuccessiveConstraints,
)
from .projection import Projection
from .report import PlacementReport, Report

_SCALARS = {
    **dict.fromkeys(("is_complete", "is_symmetric", "is_coercive", "has_adjoints"), bool),
    "roundoff": float,
}
# A lower-case axis after a colon marks an array of indices into that axis.
_COERCIVITY: dict[type[Coercivity], dict[str, str]] = {
    MinTheta: {"terms": "q:a", "factors": "q", "slack": "a"},
    SuccessiveConstraints: {
        "anchors": "ka",
        "alphas": "k",
        "low": "a",
        "high": "a",
        "active": "ja:k",
        "mixing": "jaa",
    },
    SaddlePoint: {"terms": "q:a", "anchors": "kq", "betas": "k", "slack": "a"},
    NaturalNorm: {"anchors": "ka", "betas": "k", "low": "ka", "high": "ka"},
}
_THETAS = ("theta_a", "theta_b", "theta_f", "theta_g")
_GRAM_ROUNDOFF = 1e-4  # by which that of dependent sensors may fall short of semidefinite
_TIME = ("shift", "has_steady_state", "timescales", "shapes")
_DRAWING = {"points": "p3", "cells": "cn:p", "entries": "ce:D", "shape": "enr"}
_CELL_MAPS = {"turns": "kee", "orientations": "c:k", "piola": "cmrv"}


def write(path: FilePath, contents: Contents) -> None:
    """Save a model whose fields have been gathered."""
    metadata, arrays = _entries(contents)
    if transient := contents.transient:
        # Its fields are on the same meshes, which the file needs only once.
        model = transient.model
        states = model.states and replace(model.states, drawing=None)
        bare = model._replace(corrections=replace(model.corrections, drawing=None), states=states)
        metadata["time"], inner = _entries(bare)
        metadata["time"] |= {name: getattr(transient, name) for name in _TIME}
        inner |= {f"mass.{name}": x.astype(float) for name, x in transient.mass._asdict().items()}
        arrays |= {f"time.{name}": array for name, array in inner.items()}
    container.write(path, metadata, arrays)


def _entries(contents: Contents) -> tuple[dict[str, Any], dict[str, Any]]:
    """The metadata and the arrays."""
    data, coercivity = contents.projection, contents.projection.coercivity
    if isinstance(coercivity, GivenFunction):
        raise ValueError(
            "A coercivity bound that is a Python function cannot be saved. Give it to reduce as a "
            "UFL expression in the parameters."
        )
    arrays = data.arrays()
    arrays["positions"] = contents.sensors.positions
    units = contents.sensors.units
    metadata: dict[str, Any] = {
        "versions": _versions(),
        "parameters": [r._asdict() for r in data.box.ranges],
        "sensors": contents.sensors.names,
        "sensor_shape": contents.sensors.shape,
        "sensor_unit": contents.sensors.unit or (units if any(units) else None),
        "outputs": {
            "names": data.output_map.names,
            "trees": data.output_map.coefficients.trees,
            "owners": data.output_map.owners,
        },
        "coercivity": {"method": coercivity.method},
        "report": asdict(contents.report),
        "placement": contents.placement and asdict(contents.placement),
        **{name: kind(getattr(data, name)) for name, kind in _SCALARS.items()},
    }
    if isinstance(coercivity, GivenExpression):
        metadata["coercivity"]["tree"] = coercivity.tree
    else:
        arrays |= {f"coercivity.{name}": array for name, array in vars(coercivity).items()}
    for name in _THETAS:
        theta: Coefficients = getattr(data, name)
        metadata[name] = {
            "trees": theta.trees,
            "interpolated": [b.tree for b in theta.interpolated],
        }
        for index, block in enumerate(theta.interpolated):
            arrays |= {
                f"{name}.{index}.fields": block.fields,
                f"{name}.{index}.mixing": block.mixing,
            }
    fields = {"corrections": contents.corrections, "states": contents.states}
    for name, field in (fields | {"modes": contents.modes and contents.modes.field}).items():
        metadata[name], parts = _field_entries(field) if field else (None, {})
        arrays |= {f"{name}.{part}": array for part, array in parts.items()}
    return metadata, arrays


def _field_entries(field: Field) -> tuple[dict[str, object], dict[str, Any]]:
    """A field's metadata and arrays."""
    arrays = {"basis": field.basis, "offsets": field.offsets}
    if (drawing := field.drawing) is None:
        return {"cell_type": None}, arrays
    arrays |= {part: getattr(drawing, part) for part in _DRAWING}
    arrays |= drawing.maps._asdict() if drawing.maps else {}
    return {"cell_type": drawing.cell_type, "parts": drawing.parts}, arrays


def read(path: FilePath) -> Contents:
    """The model in a file, checked to be whole and consistent."""
    metadata, arrays = container.read(path)
    try:
        if metadata["format_version"] == 1:
            _upgrade_from_1(metadata, arrays)
        return _Reader(metadata, arrays).contents()
    except container.MALFORMED as error:
        raise container.damaged(path, error) from None


def _upgrade_from_1(metadata: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Version 1 always has adjoints, and says by the lengths of arrays what 2 says by flags."""
    sources = metadata["theta_f"]
    interpolated = (arrays[f"theta_f.{i}.mixing"] for i in range(len(sources["interpolated"])))
    lifts = int(len(arrays["f"]) > len(sources["trees"]) + sum(map(len, interpolated)))
    _upgrade_lifting(metadata, arrays, lifts)
    metadata["is_symmetric"] = len(arrays["residual_transposed"]) == 0
    metadata |= {"has_adjoints": True, "is_coercive": True}
    metadata["sensor_shape"] = [len(metadata["sensors"])]
    if metadata["is_symmetric"]:
        del arrays["residual_transposed"]
    if metadata["is_complete"]:
        del arrays["residual_u"]


def _upgrade_lifting(metadata: dict[str, Any], arrays: dict[str, Any], count: int) -> None:
    """Version 1 has one lifting, which is free of parameters and may be zero."""
    metadata["theta_g"] = {"trees": [list(ONE)] * count, "interpolated": []}
    arrays["lift_gram"] = np.full((count, count), float(metadata["lift_norm"])) ** 2
    arrays["lift_scales"] = np.full(count, float(metadata["lift_scale"]))
    for name in ("sensor_offsets", "output_offsets"):
        arrays[name] = arrays[name][None][:count]
    arrays["corrections.offsets"] = arrays["corrections.offset"][None][:0]
    if metadata["states"]:
        arrays["states.offsets"] = arrays["states.offset"][None][:count]


def _versions() -> dict[str, str]:
    found = {}
    with suppress(PackageNotFoundError):
        found["threedvar-fenicsx"] = version("threedvar-fenicsx")
    used = ("numpy", "scipy", "dolfinx", "ufl", "petsc4py", "slepc4py")
    return found | {name: modules[name].__version__ for name in used if modules.get(name)}


class _Reader:
    def __init__(self, metadata: dict[str, Any], arrays: dict[str, Any]) -> None:
        self.metadata, self.arrays = metadata, arrays
        self.box = ParameterBox(_range(**entry) for entry in metadata["parameters"])

    def array(self, name: str, axes: str, sizes: dict[str, int], finite: bool = True) -> Any:
        """An array whose axes agree with ``sizes``, to which it adds those that are new."""
        array, (axes, _, target) = self.arrays[name], axes.partition(":")
        expected = tuple(sizes.setdefault(*pair) for pair in zip(axes, array.shape, strict=False))
        if array.ndim != len(axes) or array.shape != expected:
            raise ValueError(f"{name} has the wrong shape")
        if target:
            if array.dtype.kind == "f" or ((array < 0) | (array >= sizes[target])).any():
                raise ValueError(f"{name} has an index out of range")
            return array
        if finite and not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
        return np.ascontiguousarray(array, dtype=float)

    def coefficients(self, name: str) -> Coefficients:
        count, blocks = len(self.box), []
        for index, tree in enumerate(self.metadata[name]["interpolated"]):
            sizes: dict[str, int] = {}
            fields = self.array(f"{name}.{index}.fields", "fi", sizes, finite=False)
            mixing = self.array(f"{name}.{index}.mixing", "ii", sizes)
            blocks.append(Interpolated(parse(tree, count, len(fields)), fields, mixing))
        return Coefficients([parse(t, count, 0) for t in self.metadata[name]["trees"]], blocks)

    def coercivity(self, sizes: dict[str, int]) -> Coercivity:
        entry = self.metadata["coercivity"]
        if entry["method"] == GivenExpression.method:
            return GivenExpression(parse(entry["tree"], len(self.box), 0))
        kind = {kind.method: kind for kind in _COERCIVITY}[entry["method"]]
        return kind(
            **{n: self.array(f"coercivity.{n}", x, sizes) for n, x in _COERCIVITY[kind].items()}
        )

    def field(self, name: str, rows: int, lifts: int) -> Field:
        sizes, drawing = {"R": rows, "g": lifts, "3": 3}, None
        # A mode may be singular at a node.
        basis = self.array(f"{name}.basis", "RD", sizes, finite=name != "modes")
        if self.metadata[name]["cell_type"] is not None:
            drawing = self.drawing(name, sizes)
        return Field(basis, self.array(f"{name}.offsets", "gD", sizes), drawing)

    def drawing(self, name: str, sizes: dict[str, int]) -> Drawing:
        def arrays(axes: dict[str, str]) -> dict[str, Any]:
            return {part: self.array(f"{name}.{part}", x, sizes) for part, x in axes.items()}

        entry, plain = self.metadata[name], arrays(_DRAWING)
        maps = CellMaps(**arrays(_CELL_MAPS)) if f"{name}.turns" in self.arrays else None
        parts = tuple((str(part), int(width)) for part, width in entry.get("parts", ()))
        is_split = not parts or sum(width for _, width in parts) == sizes.get("v", sizes["r"])
        if not is_split or sizes.get("m", 1) not in (1, sizes["n"]):
            raise ValueError(f"the sizes of {name} disagree")
        return Drawing(cell_type=int(entry["cell_type"]), maps=maps, parts=parts, **plain)

    def contents(self) -> Contents:
        metadata, outputs = self.metadata, self.metadata["outputs"]
        names = [str(name) for name in metadata["sensors"]]
        thetas = {name: self.coefficients(name) for name in _THETAS}
        trees = [parse(tree, len(self.box), 0) for tree in outputs["trees"]]
        a, b, f, g = map(len, thetas.values())
        sizes = {"a": a, "b": b, "L": len(names), "T": len(trees)}
        sizes |= {"g": g, "f": f + g * a}
        axes = Projection.axes().items()
        arrays = {name: self.array(name, x, sizes) for name, x in axes if name in self.arrays}
        shape = tuple(int(length) for length in metadata["sensor_shape"])
        if min(sizes["N"], sizes["M"], *shape) < 1 or math.prod(shape) != len(names):
            raise ValueError("the sizes disagree")
        parts: dict[str, Any] = {name: kind(metadata[name]) for name, kind in _SCALARS.items()}
        parts |= thetas | arrays
        projection = Projection(
            box=self.box,
            output_map=OutputMap([str(n) for n in outputs["names"]], trees, outputs["owners"]),
            coercivity=self.coercivity(sizes),
            **parts,
        )
        projection.output_map(self.box.centre)
        _require_norms(projection.sensor_norms)
        positions = self.array("positions", "Lx", sizes, finite=False)
        contents = Contents(
            projection,
            SensorLayout(names, positions, shape, metadata.get("sensor_unit")),
            self.field("corrections", sizes["M"], 0),
            metadata["states"] and self.field("states", sizes["N"], g),
            Report(**metadata["report"]),
            metadata["placement"] and PlacementReport(**metadata["placement"]),
        )
        if metadata.get("modes"):
            modes = self.field("modes", contents.corrections.basis.shape[1], 0)
            contents = contents._replace(modes=Modes(modes))
        if metadata.get("time"):
            contents = contents._replace(transient=self.transient(contents))
        repr((contents.report, contents.placement))  # fails on values of the wrong kind
        return contents

    def transient(self, steady: Contents) -> Transient:
        entry, prefix = self.metadata["time"], "time."
        arrays = {n.removeprefix(prefix): x for n, x in self.arrays.items() if n.startswith(prefix)}
        reader = _Reader(entry | {"time": None}, arrays)
        model, shift = reader.contents(), float(entry["shift"])
        data, (shortest, longest) = model.projection, map(float, entry["timescales"])
        is_mass = reader.array("mass.is_mass", "a", {"a": len(data.a)}) != 0
        sizes, axes = {"m": int(is_mass.sum())}, {"norms": "m", "signs": "m", "anchors": "km"}
        mass = Mass(is_mass, *(reader.array(f"mass.{name}", x, sizes) for name, x in axes.items()))
        shapes, is_steady = tuple(map(str, entry["shapes"])), bool(entry["has_steady_state"])
        agreements = [
            data.box.ranges == self.box.ranges and model.sensors.names == steady.sensors.names,
            0 < sizes["m"] < len(is_mass) == len(steady.projection.a) + is_steady * sizes["m"],
            len(data.lift_scales) == len(steady.projection.lift_scales) + 1 + len(shapes),
            0 < shift < math.inf and 0 < shortest <= longest < math.inf,
        ]
        if not all(agreements):
            raise ValueError("the part in time disagrees with the rest")
        states = model.states and steady.states and _drawn_like(model.states, steady.states)
        corrections = _drawn_like(model.corrections, steady.corrections)
        model = model._replace(corrections=corrections, states=states)
        return Transient(model, mass, shift, is_steady, (shortest, longest), shapes)


def _drawn_like(field: Field, other: Field) -> Field:
    if field.basis.shape[1] != other.basis.shape[1]:
        raise ValueError("the part in time is on another mesh")
    return replace(field, drawing=other.drawing)


def _require_norms(norms: SensorNorms) -> None:
    sizes = norms.scales if isinstance(norms, NormBound) else norms.diagonal()
    if not (sizes > 0).all():
        raise ValueError("a sensor has no positive norm")
    if not isinstance(norms, NormBound):
        np.linalg.cholesky(norms + _GRAM_ROUNDOFF * np.diag(sizes))


def _range(name: str, low: float, high: float, log: bool) -> Range:
    if not (0 if log else -np.inf) < low < high < np.inf:
        raise ValueError(f"parameter {name} has no valid range")
    return Range(str(name), float(low), float(high), bool(log))
