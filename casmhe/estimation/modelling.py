"""Make a cell from logs, and a log from a cell."""

from collections.abc import Sequence
from typing import Any

from casmhe.battery import paper_cell, simulation
from casmhe.battery.cell import Cell
from casmhe.battery.log import Log
from casmhe.errors import InputError
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log, read_profile

MAX_DURATION_S = 10_000_000


def fit(
    logs: Any,
    *,
    capacity_ah: float,
    soc0: float | Sequence[float] = 1.0,
    pairs: int | None = None,
    hysteresis: bool | None = None,
    temperature: bool | None = None,
) -> Cell:
    """Fit a cell to any mix of pulse, slow and drive logs, each of which starts at rest at its `soc0`.

    The data chooses the number of RC `pairs` and the other parts, unless they are given.
    """
    from casmhe.battery.fitting.fit import fit_cell

    logs = [as_log(log) for log in (logs if isinstance(logs, list | tuple) else [logs])]
    parts = {"hysteresis": hysteresis, "temperature": temperature}
    return fit_cell(logs, capacity_ah=capacity_ah, soc0=soc0, pairs=pairs, **parts).cell


def simulate(
    cell: Cell | PathLike,
    *,
    profile: Any = None,
    duration_s: float | None = None,
    soc0: float = 1.0,
    noise_v: float | None = None,
    seed: int = 0,
) -> Log:
    """The cell's response to the current of the log `profile`, or to the paper's pulses, with `true_*` columns.

    `noise_v` is a standard deviation, by default the cell's own.
    """
    cell = as_cell(cell)
    noise_v = cell.noise.voltage_v if noise_v is None else noise_v
    if not (0 <= soc0 <= 1 and 0 <= noise_v < 1e3 and seed >= 0):
        raise InputError("soc0 must lie from 0 to 1, and neither the noise nor the seed may be negative")
    if duration_s is not None and not 0 < duration_s <= MAX_DURATION_S:
        raise InputError(f"the duration is {duration_s} s; give more than 0 and at most {MAX_DURATION_S}")
    load = (
        paper_cell.pulses(cell.capacity_ah, duration_s or paper_cell.DURATION_S)
        if profile is None
        else read_profile(profile)
    )
    if duration_s and (late := load["time_s"] - load["time_s"][0] >= duration_s).any():
        load = load[: int(late.argmax())]
    return simulation.simulate(cell, load, soc0=soc0, noise_v=noise_v, seed=seed)
