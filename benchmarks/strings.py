"""Simulated strings of cells, whose truth is known. Each cell is run on its own through `casmhe.simulate`."""

from dataclasses import dataclass, replace

import numpy as np

import casmhe
from casmhe.cell.curves import Curve, Spline

# Standard deviations over a sound string's cells.
SOC_SPREAD, CAPACITY_SPREAD, RESISTANCE_SPREAD, OFFSET_V = 0.005, 0.01, 0.04, 0.001
NOISE_V, SOC0, DEPTH = 0.001, 0.92, 0.6
DAY_S = 86_400


@dataclass(frozen=True)
class Oddity:
    """Of one cell, beside its share of the spread."""

    soc: float = 0.0
    capacity: float = 1.0
    resistance: float = 1.0
    leak_per_day: float = 0.0


@dataclass(frozen=True)
class String:
    log: casmhe.Log
    soc: np.ndarray  # a column for each cell
    capacity_ah: np.ndarray
    resistance: np.ndarray  # over the cell file's


def cycles(capacity_ah: float, count: float, step_s: float = 5.0, rest_s: float = 900.0) -> casmhe.Log:
    """Each is a drive at C/2 on average, a rest, a charge at C/2 and a rest."""
    rng, rows = np.random.default_rng(0), int(2 * DEPTH * 3600 / step_s)
    rest, rates = np.zeros(int(rest_s / step_s)), [np.zeros(3)]
    for _ in range(int(np.ceil(count))):
        swings = np.repeat(rng.normal(0, 0.6, rows), rng.integers(1, 6, rows))[:rows]
        swings[:20] = np.abs(swings[:20])
        rates += [0.5 + swings - swings.mean(), rest, np.full(rows, -0.5), rest]
    current_a = capacity_ah * np.concatenate(rates)[: 3 + int(count * 2 * (rows + len(rest)))]
    return casmhe.Log({"time_s": step_s * np.arange(len(current_a)), "current_a": current_a})


def string(cell: casmhe.Cell, load: casmhe.Log, count: int, odd: dict[int, Oddity], seed: int = 0) -> String:
    """The keys of `odd` count from 1. Voltages are rounded to a millivolt, as a BMS logs them."""
    rng = np.random.default_rng(seed)
    oddities = [odd.get(number, Oddity()) for number in range(1, count + 1)]
    capacity_ah = cell.capacity_ah * rng.normal(1, CAPACITY_SPREAD, count) * [each.capacity for each in oddities]
    resistance = rng.normal(1, RESISTANCE_SPREAD, count) * [each.resistance for each in oddities]
    socs, voltages_v = [], {}
    for i, oddity in enumerate(oddities):
        leak_a = oddity.leak_per_day * capacity_ah[i] * 3600 / DAY_S
        its = casmhe.simulate(
            _changed(cell, capacity_ah[i], resistance[i]),
            profile=load.columns | {"current_a": load["current_a"] + leak_a},
            soc0=SOC0 + oddity.soc + rng.normal(0, SOC_SPREAD),
            noise_v=NOISE_V,
            seed=seed * count + i,
        )
        socs.append(its["true_soc"])
        voltages_v[f"cell{i + 1}_v"] = np.round(its["voltage_v"] + rng.normal(0, OFFSET_V), 3)
    log = casmhe.Log(load.columns | {"voltage_v": sum(voltages_v.values())} | voltages_v, "simulated string")
    return String(log, np.column_stack(socs), capacity_ah, resistance)


def _changed(cell: casmhe.Cell, capacity_ah: float, resistance: float) -> casmhe.Cell:
    pairs = tuple(replace(pair, r_ohm=_scaled(pair.r_ohm, resistance)) for pair in cell.pairs)
    return replace(cell, capacity_ah=capacity_ah, r0_ohm=_scaled(cell.r0_ohm, resistance), pairs=pairs)


def _scaled(curve: Curve, factor: float) -> Curve:
    if isinstance(curve, Spline):
        return replace(curve, value=tuple(factor * np.array(curve.value)), slope=tuple(factor * np.array(curve.slope)))
    return curve.scaled(factor)
