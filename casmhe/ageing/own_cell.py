"""A battery's own cell, from its label and its logs. A chemistry's mean OCV is too rough to follow a capacity by."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from casmhe.ageing.timeline import Timeline
from casmhe.cell.chemistries import chemistry_named
from casmhe.cell.chemistries.graphite import anode_of
from casmhe.cell.chemistries.recognition import likeliest_chemistry
from casmhe.cell.label import is_label
from casmhe.cell.measured_log import Log, joined
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError
from casmhe.fitting.capacity import RECOGNISED_ROWS
from casmhe.fitting.fit import fit_cell
from casmhe.pack.layout import Pack
from casmhe.tuning import Priors

LEAST_RANGE_V = 0.1  # over which voltages must spread to speak against a label
MOST_VALUES = 1_000_000  # in the stretch that is fitted


@dataclass(frozen=True)
class OwnCell:
    cell: Cell
    scale_std: float = 0.0  # of its capacity, as a share; what is counted on its scale of SOC keeps that for good
    fitted_s: tuple[float, float] | None = None  # the part of the logs that it was fitted to, if it came from a label
    refusal: str | None = None  # why the logs of a label show no capacity; the cell is then the label's
    is_foreign: bool = False  # that is because they are of another chemistry

    @property
    def is_fitted(self) -> bool:
        return self.fitted_s is not None


def own_cell(timeline: Timeline, given: Cell, pack: Pack, priors: Priors) -> OwnCell:
    if not is_label(given):
        cell = given if given.anode_v else replace(given, anode_v=anode_of(given.chemistry, given.ocv_v))
        return OwnCell(cell, scale_std=cell.noise.capacity_share if cell.soc_range[0] > 0 else 0)
    best, best_v = None, 0.0
    for stretch in _stretches(timeline, given.capacity_ah * pack.parallel, priors):
        read_v = stretch["voltage_v"][stretch["voltage_v"] > 0]
        range_v = float(np.ptp(np.percentile(read_v, [1, 99]))) if read_v.size else 0
        if best is None or range_v > priors.deeper_stretch * best_v:
            best, best_v = stretch, range_v
    assert best is not None
    if other := _other_chemistry(pack.one_cell(best), given):
        return OwnCell(given, refusal=f"the voltage looks more like {other} than {given.chemistry}", is_foreign=True)
    try:
        with warnings.catch_warnings(action="ignore", category=CasmheWarning):  # they advise on flags of `fit`
            cell = fit_cell(
                [_on_a_rising_clock(best)],
                capacity_ah=None,
                soc0=None,
                pairs=None,
                hysteresis=None,
                temperature=None,
                pack=str(pack),
                priors={"rated_share": priors.unknown_rating, "life_cycles": 4 * priors.life_cycles},
                chemistry=given.chemistry,
                rated_ah=given.rated_ah,
            ).cell
    except InputError as error:
        return OwnCell(given, refusal=str(error).partition(";")[0])
    if cell.noise.capacity_share > priors.told_share * priors.unknown_rating:
        return OwnCell(given, refusal="they cover too little of the OCV to place it")
    scale_std = max(cell.noise.capacity_share, priors.own_scale)
    if chemistry_named(given.chemistry).has_top_knee:
        scale_std = max(scale_std, min(cell.soc_range[0], priors.moved_steps))
    return OwnCell(cell, scale_std, fitted_s=(best["time_s"][0], best["time_s"][-1]))


def _other_chemistry(one: Log, label: Cell) -> str | None:
    """Tell LFP from the other lithium-ion cells by the voltage, since a fit would bend either label to the other."""
    read = np.flatnonzero((one["voltage_v"] > 0) & np.isfinite(one["current_a"]))
    rows = read[:: 1 + len(read) // RECOGNISED_ROWS]
    if not rows.size or not chemistry_named(label.chemistry).has_graphite:
        return None
    found = likeliest_chemistry(one["voltage_v"][rows], one["current_a"][rows] / label.capacity_ah)
    rival = "li-ion" if label.chemistry == "lfp" else "lfp"
    return rival if found == rival and np.ptp(one["voltage_v"][rows]) > LEAST_RANGE_V else None


def _stretches(timeline: Timeline, rated_ah: float, priors: Priors) -> Iterator[Log]:
    """Split the logs into stretches in which a cell hardly ages, and which fit in memory."""
    waiting, cycles, values = list[Log](), 0.0, 0
    for part in timeline.parts():
        step_s = np.diff(part["time_s"], prepend=part["time_s"][0]).clip(0, priors.longest_pause_s)
        moved = np.nan_to_num(np.abs(part["current_a"])).clip(0, 10 * rated_ah) * step_s / 7200 / rated_ah
        while len(part):
            room = int(np.searchsorted(np.cumsum(moved), priors.life_cycles - cycles))
            count = min(room, (MOST_VALUES - values) // len(part.columns)) + 1
            waiting.append(part[:count])
            cycles, values = cycles + moved[:count].sum(), values + len(waiting[-1]) * len(part.columns)
            part, moved = part[count:], moved[count:]
            if cycles >= priors.life_cycles or values >= MOST_VALUES:
                yield joined(waiting)
                waiting, cycles, values = [], 0.0, 0
    if waiting:
        yield joined(waiting)


def _on_a_rising_clock(log: Log) -> Log:
    return Log(
        log.columns | {"time_s": np.cumsum(np.diff(log["time_s"], prepend=log["time_s"][0]).clip(0))}, "the logs"
    )
