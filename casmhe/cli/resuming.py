"""The estimator of a command with `--state`: a new one, or one that carries on from that file."""

from argparse import Namespace
from pathlib import Path

from casmhe.cell.measured_log import Log
from casmhe.cell.parameters import Cell
from casmhe.cli import say
from casmhe.errors import InputError
from casmhe.estimation.pack_estimator import PackEstimator, pack_for
from casmhe.estimation.saving import REMEDY, load_matching_state
from casmhe.io.states import SavedState
from casmhe.mhe.method import Method
from casmhe.pack.layout import as_pack


def saved_state(a: Namespace, cell: Cell, method: Method) -> SavedState | None:
    return load_matching_state(a.state, cell, method) if a.state and Path(a.state).exists() else None


def estimator_of(a: Namespace, cell: Cell, method: Method, saved: SavedState | None, log: Log | None) -> PackEstimator:
    given = as_pack(a.pack)
    if saved is None:
        return PackEstimator(cell, method, a.soc0, a.pack if log is None else pack_for(log, cell, a.pack))
    estimator = PackEstimator(saved.cell, method, saved.soc0, saved.pack)
    estimator.restore(a.state, saved)
    if given and given != estimator.pack:
        raise InputError(f"{a.state} is from a pack of {estimator.pack}, not {given}; {REMEDY}")
    say(f"carrying on from {a.state}" + ("" if a.soc0 is None else ", so --soc0 is not used"))
    return estimator
