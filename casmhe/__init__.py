"""Battery state of charge and circuit parameters by moving-horizon estimation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load at first use, so that the command line starts at once.
_HOMES = {
    "battery.cell": ["Cell"],
    "battery.datasheet": ["from_datasheet"],
    "battery.log": ["Log"],
    "cells": ["fit", "simulate"],
    "errors": ["CasmheWarning", "InputError"],
    "estimator": ["Estimator", "estimate"],
    "io.cells": ["load_cell", "save_cell"],
    "io.logs": ["read_log"],
    "methods.paper": ["multirate", "parallel", "standard"],
    "methods.measured": ["robust"],
    "methods.variants": ["adaptive", "ekf", "filtered"],
    "mhe.model": ["Model", "Variable"],
    "mhe.terms": ["constraint", "cost"],
    "observer": ["Observer"],
    "spacing": ["variability"],
    "result": ["Result"],
}
__all__ = []


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"casmhe.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'casmhe' has no attribute {name!r}")
