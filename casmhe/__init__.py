"""Battery state of charge and circuit parameters by moving-horizon estimation."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Each name loads at its first use, so that the command line starts at once.
_HOMES = {
    "battery.cell": ["Cell"],
    "battery.datasheet": ["from_datasheet"],
    "battery.log": ["Log"],
    "cells": ["fit", "simulate"],
    "errors": ["CasmheWarning", "InputError"],
    "estimator": ["Estimator", "estimate"],
    "exporting": ["export"],
    "fleets.run": ["fleet"],
    "io.cells": ["load_cell", "save_cell"],
    "io.logs": ["read_log"],
    "methods.measured": ["robust"],
    "methods.paper": ["multirate", "parallel", "standard"],
    "methods.variants": ["adaptive", "ekf", "filtered"],
    "mhe.model": ["Model", "Variable"],
    "mhe.terms": ["constraint", "cost"],
    "observer": ["Observer"],
    "result": ["Result"],
    "spacing": ["variability"],
}
__all__ = [
    "CasmheWarning",
    "Cell",
    "Estimator",
    "InputError",
    "Log",
    "Model",
    "Observer",
    "Result",
    "Variable",
    "adaptive",
    "constraint",
    "cost",
    "ekf",
    "estimate",
    "export",
    "filtered",
    "fit",
    "fleet",
    "from_datasheet",
    "load_cell",
    "multirate",
    "parallel",
    "read_log",
    "robust",
    "save_cell",
    "simulate",
    "standard",
    "variability",
]

if TYPE_CHECKING:
    from casmhe.battery.cell import Cell
    from casmhe.battery.datasheet import from_datasheet
    from casmhe.battery.log import Log
    from casmhe.cells import fit, simulate
    from casmhe.errors import CasmheWarning, InputError
    from casmhe.estimator import Estimator, estimate
    from casmhe.exporting import export
    from casmhe.fleets.run import fleet
    from casmhe.io.cells import load_cell, save_cell
    from casmhe.io.logs import read_log
    from casmhe.methods.measured import robust
    from casmhe.methods.paper import multirate, parallel, standard
    from casmhe.methods.variants import adaptive, ekf, filtered
    from casmhe.mhe.model import Model, Variable
    from casmhe.mhe.terms import constraint, cost
    from casmhe.observer import Observer
    from casmhe.result import Result
    from casmhe.spacing import variability
else:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"casmhe.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'casmhe' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
