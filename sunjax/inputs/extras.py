"""The optional packages. Each is imported when it is first used, so `import sunjax` needs none."""

import importlib
from typing import Any


class _Optional:
    def __init__(self, name: str, command: str) -> None:
        self._name, self._command = name, command

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        try:
            module = importlib.import_module(self._name)
        except ImportError as error:
            raise ImportError(f"This needs {self._name}. {self._command}") from error
        return getattr(module, attribute)


_FRAMES = 'In a clone of sunjax, run: pip install ".[frames]"'
pd: Any = _Optional("pandas", _FRAMES)
formulaic: Any = _Optional("formulaic", _FRAMES)
holidays: Any = _Optional("holidays", _FRAMES)
arviz: Any = _Optional("arviz", "Run: pip install arviz")
