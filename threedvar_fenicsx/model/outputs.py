"""Named linear outputs of the state."""

from collections.abc import Mapping

import numpy as np
import ufl

from ..core.arrays import Array
from ..core.expressions import ONE, Tree
from ..core.output_map import OutputMap
from ..distributed.parallel import collectively
from .affine import split
from .forms import require_form, require_same_text, warn_of_empty_integrals
from .operators import assemble_row
from .parameter import parameters_in
from .pde import Model
from .sensors import Sensors
from .submeshes import compiled

type Outputs = Mapping[str, ufl.Form | Sensors] | Sensors | None


def assemble_outputs(model: Model, outputs: Outputs) -> tuple[OutputMap, Array]:
    """How the outputs combine their affine terms, and those terms as functionals."""
    with collectively(comm := model.function_space.mesh.comm):
        named = _named(outputs)
        terms = [
            (owner, *term)
            for owner, (name, output) in enumerate(named.items())
            for term in _terms(model, output, f"Output {name}")
        ]
    owners, trees = [term[0] for term in terms], [term[1] for term in terms]
    require_same_text(comm, "outputs", (list(named), trees))
    forms = [(f"Output {name}", x) for name, x in named.items() if isinstance(x, ufl.Form)]
    warn_of_empty_integrals(comm, forms)
    rows = np.empty((len(terms), model.assembled.Y.size))
    for row, (_, _, part) in zip(rows, terms, strict=True):
        row[:] = part.rows.toarray() if isinstance(part, Sensors) else assemble_row(compiled(part))
    return OutputMap(list(named), trees, owners), rows


def _named(outputs: Outputs) -> Mapping[str, ufl.Form | Sensors]:
    if isinstance(outputs, Sensors):
        return {name: outputs[index] for index, name in enumerate(outputs.names)}
    named = outputs or {}
    if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
        raise ValueError("outputs must map names to linear forms or single sensors, or be sensors.")
    return named


def _terms(
    model: Model, output: ufl.Form | Sensors, what: str
) -> list[tuple[Tree, ufl.Form | Sensors]]:
    if isinstance(output, Sensors):
        if len(output) != 1 or output.function_space != model.function_space:
            raise ValueError(f"{what} must be one sensor, on the state's space.")
        return [(ONE, output)]
    require_form(output, 1, what)
    if output.arguments()[0].ufl_function_space() != model.function_space:
        raise ValueError(f"{what} must be a form on the state's space.")
    if foreign := set(parameters_in(output)) - set(model.assembled.symbols):
        raise ValueError(f"{what} holds {foreign.pop().name}, but the model does not.")
    parts = split(output, model.assembled.symbols)
    if names := [part.name for part in parts if part.factor]:
        raise ValueError(
            f"{what} must be a sum of θ(μ) × parameter-free forms, but has the factor {names[0]}."
        )
    return [(part.coefficient, part.form) for part in parts]
