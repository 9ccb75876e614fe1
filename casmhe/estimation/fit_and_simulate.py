"""The public `fit`, which makes a cell from logs, and `simulate`, which makes a log from a cell."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from casmhe.cell import paper_model, simulation
from casmhe.cell.elements.base import Element
from casmhe.cell.measured_log import Log
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log, read_profile

MAX_DURATION_S = 10_000_000


def fit(
    logs: Any,
    *,
    capacity_ah: float | None = None,
    soc0: float | Sequence[float] | None = None,
    pairs: int | None = None,
    hysteresis: bool | None = None,
    temperature: bool | None = None,
    pack: str | None = None,
    thermal: bool = False,
    elements: Sequence[Element] = (),
    priors: Mapping[str, float] | None = None,
    chemistry: str | None = None,
    rated_ah: float | None = None,
) -> Cell:
    """Fit a `Cell` to any mix of pulse, slow, drive and field logs. They may start anywhere, and have gaps.

    What was taken as full and as empty, and why, goes to the logger 'casmhe' at the level INFO.

    Args:
        logs: One log or a list of them, each a `Log`, a file, a DataFrame or a dict of columns.
        capacity_ah: The charge from full to empty, in ampere-hours. Default None, to find it in logs that have both.
        soc0: The SOC at each log's start, from 0 to 1: one value, or one for each log. In a log with a charge counter
            `ah`, it is the SOC at which that reads 0. Default None, to find each.
        pairs: How many RC pairs, from 1 to 3. Default None, for as many as the data supports.
        hysteresis: Whether to model hysteresis. Default None, for if the data supports it.
        temperature: Whether to model the effect of temperature. Default None, for if any log has one.
        pack: The cells in series and in parallel that the logs are of, such as '96s2p'. The result and `capacity_ah`
            are of one of them, the mean cell. Default None, for one cell, or for a string of as many as a log has cell
            voltages.
        thermal: Whether to find the cell's heat capacity and cooling, from logs with its temperature. Default False.
        elements: Your own, each an `Element` whose parameters are found with the rest. Default ().
        priors: Changes to the fit's tuning, such as {'early_cycles': 3}; docs/tuning.md has the names. Default None.
        chemistry: The prior to start from, by a name that `from_datasheet` takes. With it or with `rated_ah`, logs that
            show neither full nor empty give a capacity too. Default None, to recognise it by the voltage.
        rated_ah: The capacity on one cell's label, in ampere-hours. The true one may be more or less. Default None.
    """
    from casmhe.fitting.fit import fit_cell

    logs = [as_log(log) for log in (logs if isinstance(logs, list | tuple) else [logs])]
    parts: dict[str, Any] = {
        "hysteresis": hysteresis,
        "temperature": temperature,
        "thermal": thermal,
        "elements": elements,
        "chemistry": chemistry,
        "rated_ah": rated_ah,
    }
    fitted = fit_cell(logs, capacity_ah=capacity_ah, soc0=soc0, pairs=pairs, pack=pack, priors=priors, **parts)
    for line in fitted.lines():
        logging.getLogger("casmhe").info("%s", line)
    return fitted.cell


def simulate(
    cell: Cell | PathLike,
    *,
    profile: Any = None,
    duration_s: float | None = None,
    soc0: float = 1.0,
    noise_v: float | None = None,
    seed: int = 0,
) -> Log:
    """Simulate a cell's response to a load, as a `Log` with the truth in `true_*`. It ends early at empty or full.

    Args:
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        profile: A log whose current and temperature are applied; it needs only `time_s` and `current_a`. A cell
            with a thermal element takes only its first temperature, and any `ambient_c`. Default None, for the paper's
            pulses.
        duration_s: In seconds. Default None, for the whole profile, or 10,000 s of pulses.
        soc0: The true SOC at the start, from 0 to 1. Default 1.0.
        noise_v: The standard deviation of the voltage's noise, in volts. Default None, for the cell's own.
        seed: Of that noise. Default 0.
    """
    cell = as_cell(cell)
    noise_v = cell.noise.voltage_v if noise_v is None else noise_v
    if not (0 <= soc0 <= 1 and 0 <= noise_v < 1e3 and seed >= 0):
        raise InputError("soc0 must lie from 0 to 1, and neither the noise nor the seed may be negative")
    if duration_s is not None and not 0 < duration_s <= MAX_DURATION_S:
        raise InputError(f"the duration is {duration_s} s; give more than 0 and at most {MAX_DURATION_S}")
    pulses_s = duration_s or paper_model.DURATION_S
    load = paper_model.pulses(cell.capacity_ah, pulses_s) if profile is None else read_profile(profile)
    if duration_s and (late := load["time_s"] - load["time_s"][0] >= duration_s).any():
        load = load[: int(late.argmax())]
    return simulation.simulate(cell, load, soc0=soc0, noise_v=noise_v, seed=seed)
