"""State files: an estimate as named physical quantities, with the cell or model and the method that it belongs to.

docs/files.md describes the format. `estimation.snapshots` fills it from a running estimator, and back.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.io import states_v1, states_v2
from casmhe.io.cells import cell_from_dict, cell_to_dict
from casmhe.io.files import PathLike, digest, read_json, write_json
from casmhe.io.state_quantities import Uncertain
from casmhe.pack.layout import ONE_CELL, as_pack

FORMAT_VERSION = 5
OBSERVER_VERSION = 2


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """One estimator at its last row. All but `memory` holds for any model and any window."""

    time_s: float
    inputs: dict[str, float]
    estimate: dict[str, Uncertain]
    lost: bool  # the next row starts anew
    memory: dict[str, Any]  # the window, the prior and what screening has seen: enough to go on to the last digit


@dataclass(frozen=True, kw_only=True)
class SavedTerms:
    quantities: list[str]
    fingerprints: list[str]


@dataclass(frozen=True, kw_only=True)
class SavedRun:
    estimators: dict[str, Snapshot]  # by half; empty before the first row
    settings: dict[str, Any]
    chosen: list[str]  # the settings that were not the method's defaults
    terms: dict[str, SavedTerms]  # by half, for those that have any


@dataclass(frozen=True, kw_only=True)
class SavedState(SavedRun):
    """Of an `Estimator`."""

    soc0: float | None  # matters only before the first row
    origin_s: float | None  # the date of time 0, if the log had dates
    built_in: str | None  # the cell's name, if it was a built-in one
    cell: Cell
    pack: str | None  # None if no row has settled it yet
    string: dict[str, Any] | None  # each cell's difference and alarms, if the rows had cell voltages


@dataclass(frozen=True, kw_only=True)
class SavedObserver(SavedRun):
    model: dict[str, list[float | None]]  # each part's numbers; None stands for one that is not finite


def save_state(path: PathLike, state: SavedState) -> None:
    _save(path, "state", FORMAT_VERSION, asdict(state) | {"cell": cell_to_dict(state.cell)})


def save_observer(path: PathLike, observer: SavedObserver) -> None:
    _save(path, "observer", OBSERVER_VERSION, asdict(observer))


def _save(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    write_json(path, {"kind": kind, "format_version": version, "checksum": digest(content)} | content)


def load_observer(path: PathLike) -> SavedObserver:
    content, version = read_json(path, "observer", OBSERVER_VERSION, any_case=False)
    try:
        _require(content.pop("checksum") == digest(content))
        if version == 1:
            content = states_v2.from_version_2(content)
        return SavedObserver(**vars(_run(content)), model=dict(content["model"]))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
        raise damaged(path, version) from None


def load_state(path: PathLike) -> SavedState:
    content, version = read_json(path, "state", FORMAT_VERSION)
    try:
        if version == 1:
            content = states_v1.from_version_1(content)
        else:
            _require(content.pop("checksum") == digest(content))
        if version < 3:
            content = states_v2.from_version_2(content)
        if version < 4:  # there were no packs
            content |= {"pack": str(ONE_CELL) if content["estimators"] else None, "string": None}
        if version < 5 and content["string"] is not None:  # the cells' filters took every row
            content["string"]["lull"] = {"allowed": False, "duration_s": 0, "travel": 0}
        return _parse(content)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
        raise damaged(path, version) from None


def damaged(path: PathLike, version: int = FORMAT_VERSION) -> InputError:
    remedy = "restore it from a copy, or give a new state file"
    return InputError(
        f"{path} is damaged: a part of this state (format_version {version}) is missing or changed; {remedy}"
    )


def _parse(content: dict[str, Any]) -> SavedState:
    soc0, origin_s = (None if content[key] is None else _number(content[key]) for key in ("soc0", "origin_s"))
    _require(soc0 is None or 0 <= soc0 <= 1)
    run = _run(content)
    for snapshot in run.estimators.values():
        soc = snapshot.estimate["soc"]
        _require(0 <= soc.value <= 1 and soc.std > 0 and {"current_a", "temperature_c"} <= set(snapshot.inputs))
    cell = cell_from_dict(content["cell"], "its cell")
    pack = as_pack(content["pack"])
    if content["string"] is not None:
        _require(pack is not None and pack.series > 1)
        _check_numbers(content["string"])
    kept = {name: content[name] for name in ("built_in", "pack", "string")}
    return SavedState(**vars(run), soc0=soc0, origin_s=origin_s, cell=cell, **kept)


def _run(content: dict[str, Any]) -> SavedRun:
    _require(isinstance(content["settings"]["method"], str))
    return SavedRun(
        estimators={half: _snapshot(snapshot) for half, snapshot in content["estimators"].items()},
        settings=content["settings"],
        chosen=_texts(content["chosen"]),
        terms={
            half: SavedTerms(quantities=_texts(terms["quantities"]), fingerprints=_texts(terms["fingerprints"]))
            for half, terms in content["terms"].items()
        },
    )


def _snapshot(content: dict[str, Any]) -> Snapshot:
    estimate = {name: Uncertain(_number(x["value"]), _number(x["std"])) for name, x in content["estimate"].items()}
    _require(all(quantity.std >= 0 for quantity in estimate.values()))
    _require(isinstance(content["lost"], bool) and isinstance(content["memory"], dict))
    _check_numbers(content["memory"])
    return Snapshot(
        time_s=_number(content["time_s"]),
        inputs={name: _number(value) for name, value in content["inputs"].items()},
        estimate=estimate,
        lost=content["lost"],
        memory=content["memory"],
    )


def _check_numbers(nest: Any) -> None:
    if isinstance(nest, dict | list):
        for item in nest.values() if isinstance(nest, dict) else nest:
            _check_numbers(item)
    else:
        _require(math.isfinite(nest))


def _number(value: Any) -> float:
    _require(math.isfinite(number := float(value)))
    return number


def _texts(values: Any) -> list[str]:
    _require(isinstance(values, list) and all(isinstance(value, str) for value in values))
    return list(values)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError
