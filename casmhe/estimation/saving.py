"""Save an estimator, and decide what of a saved state may be taken up again."""

import warnings
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.snapshots import restart_from_estimate, restore_whole, take_snapshot
from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array
from casmhe.graph.records import from_plain, to_plain
from casmhe.io.cells import built_in_name, cell_to_dict
from casmhe.io.files import PathLike
from casmhe.io.states import SavedRun, SavedState, SavedTerms, damaged, load_state
from casmhe.methods.saved_settings import chosen_settings, differing, setting_name, settings_of
from casmhe.mhe.method import Method, is_concurrent

REMEDY = "give the same as then, or a new state file"
SAME_MODEL = 1e-9  # relative; another machine's exp() may differ in the last digit


def saved_run(step: Step | ParallelStep, vector: Array, method: Method, capacity_ah: float | None) -> SavedRun:
    """Gather what a state file holds of any run. `capacity_ah` is the cell file's, or None for a user's model."""
    check_restartable(method)
    states = np.split(vector, np.cumsum([part.state.size for part in step.parts.values()])[:-1])
    pairs = zip(step.parts.items(), states, strict=True) if vector.any() else ()
    traced = {name: part.terms for name, part in step.parts.items() if part.terms}
    return SavedRun(
        estimators={name: take_snapshot(part, state, capacity_ah) for (name, part), state in pairs},
        settings=settings_of(method),
        chosen=chosen_settings(method),
        terms={
            name: SavedTerms(quantities=terms.quantities, fingerprints=terms.fingerprints(terms.quantities))
            for name, terms in traced.items()
        },
    )


def saved_string(step: StringStep | None, state: Array) -> dict[str, Any] | None:
    return to_plain(step.unpack(state)[1], {}) if step and state.any() else None


def string_from(path: PathLike, saved: SavedState, step: StringStep) -> Array:
    try:
        return step.string.pack_numbers(from_plain(step.string.like, saved.string, {}))
    except (ValueError, TypeError):
        raise damaged(path) from None


def check_restartable(method: Method) -> None:
    if is_concurrent(method):
        raise InputError("a concurrent parallel has no single state to save, copy or reset; use concurrent=False")


def check_model(path: PathLike, then: dict[str, list[float | None]], now: dict[str, list[float | None]]) -> None:
    for name in {**now, **then}:
        old, new = (np.array(each.get(name, []), dtype=float) for each in (then, now))
        if old.shape != new.shape or not np.allclose(old, new, rtol=SAME_MODEL, atol=0, equal_nan=True):
            raise InputError(f"{path} is from another model: its {name} differs; {REMEDY}")


def load_matching_state(path: PathLike, cell: Cell, method: Method) -> SavedState:
    """Read a state file, refuse it unless it is of this cell and method, and put in the cell to go on with."""
    check_restartable(method)
    saved = load_state(path)
    saved = replace(saved, cell=_cell_to_go_on_with(path, saved, cell))
    check_method(path, saved, method)
    return saved


def _cell_to_go_on_with(path: PathLike, saved: SavedState, given: Cell) -> Cell:
    """Return the cell given; or a built-in cell as it was when saved, if that name has been fitted anew since."""
    changed = [name for name in differing(cell_to_dict(given), cell_to_dict(saved.cell)) if name != "source"]
    if not changed:
        return given
    if saved.built_in is None or saved.built_in != built_in_name(given):
        raise InputError(f"{path} is from another cell ({saved.cell.source[:80]}): its {changed[0]} differs; {REMEDY}")
    message = f"{saved.built_in} has been fitted anew; {path} goes on with the fit that it was saved with"
    warnings.warn(f"{message}, and a new state file takes the new one", CasmheWarning, stacklevel=3)
    return saved.cell


def check_method(path: PathLike, saved: SavedRun, method: Method) -> None:
    """Refuse a changed setting, unless it was left at its default both times and the default has changed."""
    settings, chosen = settings_of(method), {"method", *saved.chosen, *chosen_settings(method)}
    for name in _changed_settings(saved, method):
        if name in chosen:
            raise _another_method(path, name, saved.settings.get(name), settings.get(name))


def state_from(path: PathLike, saved: SavedRun, step: Step | ParallelStep, method: Method) -> Array:
    """Return the state vector: whole where its memory still fits, and otherwise from its estimate."""
    _check_terms(path, saved, step)
    if not saved.estimators:
        return np.zeros(step.state_size)
    if not set(step.parts) <= set(saved.estimators):
        raise damaged(path)
    pairs = [(part, saved.estimators[name]) for name, part in step.parts.items()]
    capacity_ah = saved.cell.capacity_ah if isinstance(saved, SavedState) else None
    if not _changed_settings(saved, method):
        resumed = [restore_whole(part, snapshot, capacity_ah) for part, snapshot in pairs]
        whole = [vector for vector in resumed if vector is not None]
        if len(whole) == len(pairs):
            return np.concatenate(whole)
    try:
        vector = np.concatenate([restart_from_estimate(part, snapshot, capacity_ah) for part, snapshot in pairs])
    except ValueError:  # a factor is not positive
        raise damaged(path) from None
    message = f"the window in {path} does not fit this release's model or defaults"
    warnings.warn(f"{message}; going on from the estimate, with an empty window", CasmheWarning, stacklevel=3)
    return vector


def _changed_settings(saved: SavedRun, method: Method) -> list[str]:
    """List the settings that differ, but for those that leave the window as it is: how it is solved or checked."""
    changed = differing(settings_of(method), saved.settings)
    return [
        name for name in changed if not name.endswith(("skip_solves", "budget", "hypotheses", "screen", "innovations"))
    ]


def _check_terms(path: PathLike, saved: SavedRun, step: Step | ParallelStep) -> None:
    for name, part in step.parts.items():
        then = saved.terms.get(name, SavedTerms(quantities=[], fingerprints=[]))
        now = part.terms.fingerprints(then.quantities) if part.terms else []
        if now != then.fingerprints:
            raise _another_method(path, setting_name(name, "terms"), then.fingerprints, now)


def _another_method(path: PathLike, name: str, then: Any, now: Any) -> InputError:
    if isinstance(then, dict) and isinstance(now, dict):
        key = differing(now, then)[0]
        return _another_method(path, f"{name}.{key}", then.get(key), now.get(key))
    if name.endswith("gaps") and then and now:
        then, now = (" and ".join(f"{len(list(run))} of {gap}" for gap, run in groupby(gaps)) for gaps in (then, now))
        name += " (from horizon and every)"
    return InputError(f"{path} is from another method: its {name} is {then!s:.60}, not {now!s:.60}; {REMEDY}")
