"""The public `fit`, which makes a cell or improves a model from logs, and `simulate`, which makes a log from one."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from casmhe.cell import paper_model, simulation
from casmhe.cell.elements.base import Element
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log, read_profile
from casmhe.mhe.method import Method
from casmhe.mhe.user_model import Model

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
    model: Model | None = None,
    tune: bool | Sequence[str] = False,
    method: Method | str | None = None,
) -> Any:
    """Fit a `Cell` to any mix of pulse, slow, drive and field logs. They may start anywhere, and have gaps.

    What was taken as full and as empty, and why, goes to the logger 'casmhe' at the level INFO.

    With a `model`, it returns that `Model` instead, with the likeliest parameters as its guesses and their covariance
    as its prior. It then takes only the logs, `tune` and `method`.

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
        model: Your own `Model`, whose parameters without drift are found. Each log is then a table as `Observer.run`
            takes it, and starts from the prior of the states. Default None, to fit a cell.
        tune: The outputs whose noise, and the variables whose drift, is found too; or True for all. Default False.
        method: The estimator whose innovations give a model's likelihood. Default None, for `ukf()`.
    """
    logs = list(logs) if isinstance(logs, list | tuple) else [logs]
    if model is not None:
        of_cell = capacity_ah, soc0, pairs, hysteresis, temperature, pack, priors, chemistry, rated_ah
        if thermal or elements or any(option is not None for option in of_cell):
            raise InputError("a model is fitted with tune and method alone; drop the options of a cell")
        from casmhe.estimation.model_fit import fit_model

        return fit_model(logs, model, tune, method)
    if tune or method is not None:
        raise InputError("tune and method are for a Model; give one as model=, or drop them")
    from casmhe.fitting.fit import fit_cell

    logs = [as_log(log) for log in logs]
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
    cell: Cell | PathLike | Model,
    *,
    profile: Any = None,
    duration_s: float | None = None,
    soc0: float = 1.0,
    noise_v: float | None = None,
    seed: int = 0,
    draw: bool = False,
    truth: Mapping[str, Any] | None = None,
) -> Any:
    """Simulate a cell's response to a load, as a `Log` with the truth in `true_*`. It ends early at empty or full.

    A `Model` gives a DataFrame instead, with the time, the inputs, the noisy outputs, and the truth of every column.

    Args:
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
            Or your own `Model`.
        profile: A log whose current and temperature are applied; it needs only `time_s` and `current_a`. A cell
            with a thermal element takes only its first temperature, and any `ambient_c`. For a `Model`, a table with
            `time_s` and each input. Default None, for the paper's pulses; or for a model with no input, a row a second.
        duration_s: In seconds. Default None, for the whole profile, or 10,000 s of pulses.
        soc0: The true SOC at the start, from 0 to 1. Default 1.0.
        noise_v: The standard deviation of the voltage's noise, in volts. Default None, for the cell's own.
        seed: Of all that is random. Default 0.
        draw: Whether a `Model`'s start and parameters are drawn from its prior, within their bounds, and its process
            noise acts. Default False, for its guesses and only the outputs' noise.
        truth: A `Model`'s true start or parameters, by name, in place of those. Default None.
    """
    if duration_s is not None and not 0 < duration_s <= MAX_DURATION_S:
        raise InputError(f"the duration is {duration_s} s; give more than 0 and at most {MAX_DURATION_S}")
    if isinstance(cell, Model):
        if soc0 != 1 or noise_v is not None or seed < 0:
            raise InputError(
                "a Model has its own noise, and takes its start as truth=; drop soc0, noise_v and any negative seed"
            )
        return _simulate_model(cell, profile, duration_s, seed, draw, truth)
    if draw or truth is not None:
        raise InputError("draw and truth are for a Model; a cell takes soc0")
    cell = as_cell(cell)
    noise_v = cell.noise.voltage_v if noise_v is None else noise_v
    if not (0 <= soc0 <= 1 and 0 <= noise_v < 1e3 and seed >= 0):
        raise InputError("soc0 must lie from 0 to 1, and neither the noise nor the seed may be negative")
    pulses_s = duration_s or paper_model.DURATION_S
    load = paper_model.pulses(cell.capacity_ah, pulses_s) if profile is None else read_profile(profile)
    if duration_s and (late := load["time_s"] - load["time_s"][0] >= duration_s).any():
        load = load[: int(late.argmax())]
    return simulation.simulate(cell, load, soc0=soc0, noise_v=noise_v, seed=seed)


def _simulate_model(
    model: Model, profile: Any, duration_s: float | None, seed: int, draw: bool, truth: Mapping[str, Any] | None
) -> Any:
    from casmhe.estimation.model_simulation import ModelSimulator

    if profile is None:
        if model.inputs or duration_s is None:
            raise InputError("a Model needs a profile: a table with time_s and each input")
        profile = {"time_s": np.arange(duration_s)}
    return ModelSimulator(model, draw=bool(draw), truth=truth).run(profile, seed, duration_s or np.inf)
