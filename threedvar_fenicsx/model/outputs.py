"""Named linear outputs of the state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from ..core.expressions import ONE
from ..core.output_map import OutputMap
from .affine import split
from .forms import require_form
from .operators import assemble_row
from .parameter import parameters_in
from .pde import Model
from .sensors import Sensors

type Outputs = Mapping[str, Any] | Sensors | None


def assemble_outputs(model: Model, outputs: Outputs) -> tuple[OutputMap, Any]:
    """How the outputs combine their affine terms, and those terms as functionals."""
    if isinstance(outputs, Sensors):
        outputs = {name: outputs[index] for index, name in enumerate(outputs.names)}
    if not isinstance(outputs := outputs or {}, Mapping) or not all(
        isinstance(name, str) for name in outputs
    ):
        raise ValueError("outputs must map names to linear forms or single sensors, or be sensors.")
    trees, owners, rows = [], [], []
    for index, (name, output) in enumerate(outputs.items()):
        if isinstance(output, Sensors):
            if len(output) != 1 or output.function_space != model.function_space:
                raise ValueError(f"Output {name} must be one sensor, on the state's space.")
            terms = [(ONE, output.rows.toarray()[0])]
        else:
            require_form(output, 1, f"Output {name}")
            if output.arguments()[0].ufl_function_space() != model.function_space:
                raise ValueError(f"Output {name} must be a form on the state's space.")
            if foreign := set(parameters_in(output)) - set(model.assembled.symbols):
                raise ValueError(
                    f"Output {name} holds {foreign.pop().name}, but the model does not."
                )
            parts = split(output, model.assembled.symbols)
            if any(part.factor for part in parts):
                raise ValueError(f"Output {name} must be a sum of θ(μ) × parameter-free forms.")
            terms = [(part.coefficient, assemble_row(fem.form(part.form))) for part in parts]
        for tree, row in terms:
            trees.append(tree)
            owners.append(index)
            rows.append(row)
    return OutputMap(list(outputs), trees, owners), np.reshape(
        rows, (len(rows), model.assembled.Y.size)
    )
