"""Checks on the names, the positions and the quantity that sensors are given."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from ..core.arrays import Array
from .forms import require_form, require_point_values
from .parameter import refuse_parameters

type Quantity = Expr | Callable[[Expr], Expr]

_IF_NONLINEAR = (
    "Subtract a known offset from the readings instead; for a magnitude, read its components."
)
_IF_PARAMETRIC = (
    "To measure a flux or a stress whose coefficient is unknown, make it a field of a mixed "
    "element, and read that by component=. If you know the parameter when you solve, leave it out "
    "here and divide the readings by it. To predict the quantity, give it to reduce(outputs=...)."
)


def checked_names(names: Sequence[str] | None, count: int) -> Sequence[str | None]:
    """One name per sensor; None for each if there are none."""
    if names is None:
        return [None] * count
    names = [names] if isinstance(names, str) else np.array(list(names), object).ravel().tolist()
    if len(names) != count or not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError(f"names must be {count} non-empty strings, one per sensor.")
    return [str(name) for name in names]


def checked_points(points: ArrayLike, dim: int) -> Array:
    """The points, with their coordinates along the last axis."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim == 1:
        array = array[:, None] if dim == 1 else array[None]
    is_shaped = array.ndim > 1 and array.size and dim <= array.shape[-1] <= 3
    if not is_shaped or array[..., dim:].any():
        raise ValueError(
            f"Give at least one sensor position, each as a row of {dim} coordinates; for a grid, "
            "numpy.stack(numpy.meshgrid(...), axis=-1)."
        )
    if not np.isfinite(array).all():
        raise ValueError("A sensor position is NaN or infinite.")
    return array[..., :dim]


def checked_quantity(
    V: fem.FunctionSpace, component: int | None, expression: Quantity | None
) -> Expr:
    """The scalar that the sensors read."""
    state = ufl.TestFunction(V)
    if expression is None:
        choices = _components(V)
        if component is None and len(choices) == 1:
            component = 0
        if not isinstance(component, int | np.integer) or not 0 <= component < len(choices):
            raise ValueError(
                f"component must be one of {list(range(len(choices)))} for this space, not "
                f"{component!r}. Or give expression=."
            )
        index = tuple(map(int, np.unravel_index(choices[component], state.ufl_shape)))
        return state[index] if index else state
    if component is not None:
        raise ValueError("Give component or expression, not both.")
    is_maker = callable(expression) and not isinstance(expression, Expr | ufl.Form)
    scalar = expression(state) if is_maker else expression
    if not isinstance(scalar, Expr) or scalar.ufl_shape or scalar.ufl_free_indices:
        raise ValueError(
            "expression must be one scalar, with no measure, such as lambda y: ufl.grad(y)[0]."
        )
    if [argument.ufl_function_space() for argument in extract_arguments(scalar)] != [V]:
        raise ValueError("expression must hold the test function of V, which stands for the state.")
    require_point_values(scalar, V.mesh, "A sensor's expression")
    require_reading(scalar * ufl.dx(domain=V.mesh), "A sensor's expression")
    return scalar


def require_reading(form: ufl.Form, what: str) -> None:
    """Refuse a form that is not one linear functional of the state, the same for all parameters."""
    require_form(form, 1, what, _IF_NONLINEAR)
    refuse_parameters(form, what, _IF_PARAMETRIC)


def _components(V: fem.FunctionSpace) -> list[int]:
    """Where the distinct components stand in a flattened value."""
    element, start, places = V.ufl_element(), 0, []
    if element.is_mixed:
        for part in map(V.sub, range(V.num_sub_spaces)):
            places += [start + place for place in _components(part)]
            start += int(np.prod(part.value_shape))
        return places
    if element.is_symmetric and V.num_sub_spaces:
        return np.flatnonzero(np.tri(*V.value_shape)).tolist()
    return list(range(int(np.prod(V.value_shape))))
