"""Module paths that the manual has published, and that have moved since."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "threedvar_fenicsx.cli.tables": "threedvar_fenicsx.tables.readings",
    "threedvar_fenicsx.core.solution": "threedvar_fenicsx.inference.results",
    "threedvar_fenicsx.core.uncertainty": "threedvar_fenicsx.inference.results",
}


class MovedModules(MetaPathFinder, Loader):
    """Serves each old path with the new module, so that no folder has to import one above it."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])
