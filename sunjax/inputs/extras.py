"""The optional packages. Each is imported when it is first used, so `import sunjax` needs none.

With `from __future__ import annotations`, the `pd` of this module serves in annotations too.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

__all__ = ["arviz", "formulaic", "holidays", "pd"]


class _OptionalPackage(ModuleType):
    """Stands for a package. If that is missing when it is used, the error says how to get it."""

    def __init__(self, name: str, how_to_install: str) -> None:
        super().__init__(name)
        self._how_to_install = how_to_install

    def __getattr__(self, attribute: str) -> object:
        # Tools such as doctest probe every object for special names, which must import nothing.
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        try:
            package = importlib.import_module(self.__name__)
        except ImportError as error:
            raise ImportError(f"This needs {self.__name__}. {self._how_to_install}") from error
        return getattr(package, attribute)


_INSTALL_FRAMES = 'In a clone of sunjax, run: pip install ".[frames]"'

if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _OptionalPackage("pandas", _INSTALL_FRAMES)
formulaic: ModuleType = _OptionalPackage("formulaic", _INSTALL_FRAMES)
holidays: ModuleType = _OptionalPackage("holidays", _INSTALL_FRAMES)
arviz: ModuleType = _OptionalPackage("arviz", "Run: pip install arviz")
