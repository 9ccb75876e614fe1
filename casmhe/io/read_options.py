"""The keywords of `read_log`, kept in a file for other logs of the same layout."""

import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from casmhe.errors import InputError, check_choice
from casmhe.io.files import PathLike, read_json, write_json
from casmhe.io.reading import labels
from casmhe.io.reading.aliases import BY_DIRECTION
from casmhe.io.reading.hints import Hints

KIND, FORMAT_VERSION = "read_options", 1
_KEYS = [each.name for each in fields(Hints)]


def as_hints(options: Mapping[str, Any] | PathLike | None) -> Hints:
    """Check keywords of `read_log`, or load a file of them. Keywords override the file that `read_options` names."""
    if isinstance(options, str | os.PathLike):
        return _load(options)
    given = {key: value for key, value in (options or {}).items() if value is not None}
    for key in given:
        check_choice("a read option", key, [*_KEYS, "read_options"])
    path = given.pop("read_options", None)
    return Hints(**given) if path is None else _overridden(as_hints(path), Hints(**given))


def save(hints: Hints, path: PathLike) -> None:
    options = {key: value for key, value in vars(hints).items() if value}
    options["units"] = {quantity: labels.symbol(quantity, unit) for quantity, unit in hints.units.items()}
    if hints.dbc:  # so that the two files can move together
        options["dbc"] = os.path.relpath(hints.dbc, Path(path).parent)
    write_json(path, {"kind": KIND, "format_version": FORMAT_VERSION} | options)


def _load(path: PathLike) -> Hints:
    options, _ = read_json(path, KIND, FORMAT_VERSION)
    try:
        for key, value in options.items():
            check_choice("a read option", key, _KEYS)
            if value is not None and not isinstance(value, dict if key in ("columns", "units") else str):
                raise InputError(f"{key} is {value!r:.30}; write it as convert --save-read-options does")
        if options.get("dbc"):
            options["dbc"] = str(Path(path).parent / options["dbc"])
        return as_hints(options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _overridden(saved: Hints, given: Hints) -> Hints:
    """Merge the two. What was saved of a quantity goes with its column, if another is given."""
    currents = {"current", *BY_DIRECTION}
    moved = {quantity for quantity, label in given.columns.items() if saved.columns.get(quantity, label) != label}
    if currents & {*given.columns} and currents & {*saved.columns} not in (set(), currents & {*given.columns}):
        moved |= currents
    columns = {quantity: label for quantity, label in saved.columns.items() if quantity not in moved}
    units = {quantity: unit for quantity, unit in saved.units.items() if quantity not in moved}
    options = vars(saved) | {key: value for key, value in vars(given).items() if value}
    if "time" in moved or "time" in given.units:
        options["time_format"] = given.time_format
    options |= {"columns": columns | dict(given.columns), "units": units | dict(given.units)}
    return Hints(**options)
