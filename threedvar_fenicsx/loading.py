"""Opening a saved model, with or without FEniCSx."""

from .core.files import FilePath
from .online import archive
from .online.model import ReducedModel


def load(
    path: FilePath, function_space: object = None, correction_space: object = None
) -> ReducedModel:
    """Open a saved model. That needs no FEniCSx, and runs no code from the file.

    Args:
        path: A file written by :meth:`ReducedModel.save`.
        function_space: The state's DOLFINx space, on the same mesh but on any number of ranks.
            With it, the state comes as a Function, and the call is collective.
        correction_space: Likewise, for a correction in a function space.

    >>> from threedvar_fenicsx import reduce
    >>> from threedvar_fenicsx.examples.rod import rod
    >>> reduce(*rod()).save("rod.npz")
    >>> load("rod.npz").parameters.names
    ('h',)
    """
    if function_space is None and correction_space is None:
        return ReducedModel(archive.read(path))
    from .offline.mesh_fields import read_onto

    return ReducedModel(read_onto(path, function_space, correction_space))
