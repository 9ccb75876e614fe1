"""A method as plain data, by which a saved state or a finished run is matched to it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import numpy as np

from casmhe.methods import METHODS
from casmhe.mhe.method import MAIN, Method, parts_of

# The terms are functions, which `Terms.fingerprints` stands in for.
UNLISTED = ("name", "solver_is_named", "arrival_of_models", "constraints", "costs")


def settings_of(method: Method) -> dict[str, Any]:
    settings: dict[str, Any] = {"method": method.name}
    for half, part in parts_of(method).items():
        listed = (field.name for field in fields(part) if field.name not in UNLISTED)
        settings |= {setting_name(half, name): _as_json(getattr(part, name)) for name in listed}
    return settings


def setting_name(half: str, name: str) -> str:
    return name if half == MAIN else f"{half}.{name}"


def chosen_settings(method: Method) -> list[str]:
    """List the settings that are not the method's defaults. The others may change from one release to the next."""
    defaults = settings_of(METHODS[method.name]()) if method.name in METHODS else {}
    return differing(settings_of(method), defaults)


def differing(some: Mapping[str, Any], others: Mapping[str, Any]) -> list[str]:
    return [name for name in {**some, **others} if some.get(name) != others.get(name)]


def _as_json(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):  # a schedule
        return {"kind": type(value).__name__.lower(), **_as_json(asdict(value))}
    if isinstance(value, Mapping):
        return {key.lower(): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):  # JSON has no such numbers
        return str(value)
    return value.item() if isinstance(value, np.generic) else value
