"""Let old pickles find classes in modules that no longer exist. Such a module is made when a pickle imports it."""

import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _FormerModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """It has the classes by their full paths, and answers only for the modules and packages on those."""

    def __init__(self, classes: dict[str, type]) -> None:
        self._classes = classes

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        below = [own for own in self._classes if own.startswith(f"{fullname}.")]
        return ModuleSpec(fullname, self, is_package=True) if below else None

    def exec_module(self, module: ModuleType) -> None:
        for path, cls in self._classes.items():
            home, _, name = path.rpartition(".")
            if home == module.__name__:
                vars(module).setdefault(name, cls)


def provide(classes: dict[str, type]) -> None:
    """A module that still exists gets the names that it has lost. The finder comes last, so it hides no real one."""
    finder = _FormerModules(classes)
    for home in {path.rpartition(".")[0] for path in classes} & sys.modules.keys():
        finder.exec_module(sys.modules[home])
    sys.meta_path.append(finder)
