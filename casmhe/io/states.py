"""State files: an estimate as named physical quantities, with the cell or model and the method that it belongs to.

docs/files.md describes the format. `estimation.snapshots` fills it from a running estimator, and back.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

from casmhe.cell.dynamics import sensor_names
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.io import state_migrations
from casmhe.io.cells import UnknownElement, cell_to_dict, from_json
from casmhe.io.files import PathLike, digest, read_json, write_json
from casmhe.io.state_quantities import Uncertain
from casmhe.pack.layout import ONE_CELL, as_pack

FORMAT_VERSION = 7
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
class Bookmark:
    """The last row that a command took, by which the next run finds its place in the log and in the output."""

    time_s: float  # on the estimator's clock
    soc: float | None = None
    repeats: int | None = None  # how many rows in succession had that time
    rows: int = 0  # of that log, up to this one
    checksum: int = 0  # CRC-32 of their times, currents and voltages


@dataclass(frozen=True, kw_only=True)
class SavedRun:
    estimators: dict[str, Snapshot]  # by part of the method; empty before the first row
    settings: dict[str, Any]
    chosen: list[str]  # the settings that were not the method's defaults
    terms: dict[str, SavedTerms]  # by part, for those that have any


@dataclass(frozen=True, kw_only=True)
class SavedState(SavedRun):
    soc0: float | None  # matters only before the first row
    origin_s: float | None  # the date of time 0, if the log had dates
    built_in: str | None  # the cell's name, if it was a built-in one
    cell: Cell
    pack: str | None  # None if no row has settled it yet
    string: dict[str, Any] | None  # each cell's difference and alarms, if the rows had cell voltages
    bookmark: Bookmark | None = None  # None before version 7, and from Python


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
            content = state_migrations.from_version_2(content)
        observer: SavedObserver = from_json(SavedObserver, content, "observer")
        _check_run(observer)
        return observer
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
        raise damaged(path, version) from None


def load_state(path: PathLike) -> SavedState:
    content, version = read_json(path, "state", FORMAT_VERSION)
    try:
        if version == 1:
            content = state_migrations.from_version_1(content)
        else:
            _require(content.pop("checksum") == digest(content))
        if version < 3:
            content = state_migrations.from_version_2(content)
        if version < 4:  # there were no packs
            content |= {"pack": str(ONE_CELL) if content["estimators"] else None, "string": None}
        if version < 5 and content["string"] is not None:  # the cells' filters took every row
            content["string"]["lull"] = {"allowed": False, "duration_s": 0, "travel": 0}
        if version < 6:
            state_migrations.flatten_circuit_states(content)
        state: SavedState = from_json(SavedState, content, "state")
        _check_state(state)
        return state
    except UnknownElement as error:
        raise error.in_file(path) from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
        raise damaged(path, version) from None


def damaged(path: PathLike, version: int = FORMAT_VERSION) -> InputError:
    problem = f"a part of this state (format_version {version}) is missing or changed"
    return InputError(f"{path} is damaged: {problem}; restore it from a copy, or give a new state file")


def _check_state(state: SavedState) -> None:
    _check_run(state)
    _require(state.soc0 is None or 0 <= state.soc0 <= 1)
    _require(state.origin_s is None or math.isfinite(state.origin_s))
    for snapshot in state.estimators.values():
        soc = snapshot.estimate["soc"]
        _require(0 <= soc.value <= 1 and soc.std > 0 and set(sensor_names(state.cell)[0]) <= set(snapshot.inputs))
    pack = as_pack(state.pack)
    if state.string is not None:
        _require(pack is not None and pack.series > 1)
        _check_finite(state.string)


def _check_run(run: SavedRun) -> None:
    _require(isinstance(run.settings["method"], str))
    for snapshot in run.estimators.values():
        _require(all(quantity.std >= 0 for quantity in snapshot.estimate.values()))
        _check_finite([snapshot.time_s, snapshot.inputs, snapshot.memory, *map(vars, snapshot.estimate.values())])


def _check_finite(content: Any) -> None:
    if isinstance(content, dict | list):
        for item in content.values() if isinstance(content, dict) else content:
            _check_finite(item)
    else:
        _require(math.isfinite(content))


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError
