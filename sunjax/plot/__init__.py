"""Pictures of results, on matplotlib. Each function returns the axes that it drew on."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError(
        'sunjax.plot needs matplotlib. In a clone of sunjax, run: pip install ".[plot]"'
    )

from sunjax.plot.bands import signal, states
from sunjax.plot.diagnostic import calibration, diagnostics, residuals
from sunjax.plot.probabilities import classes, probability

__all__ = ["calibration", "classes", "diagnostics", "probability", "residuals", "signal", "states"]

for _name in __all__:  # So that pickles name no source file.
    globals()[_name].__module__ = __name__
