"""The scale of logs that do not show both full and empty, from where they lie on their chemistry's OCV."""

from dataclasses import dataclass, replace

import numpy as np

from casmhe.cell.chemistries import Chemistry
from casmhe.errors import InputError
from casmhe.fitting.chemistry_prior import Windows, first_expectation, learn_sizes, windows_on
from casmhe.fitting.cleaning import CleanLog
from casmhe.fitting.model_selection import Structure
from casmhe.fitting.regression import Regression
from casmhe.fitting.regression_rows import select_rows
from casmhe.fitting.soc_alignment import ROOM_C
from casmhe.fitting.soc_reference import SocReference
from casmhe.graph.expressions import Array

ROWS = 4000
KNOWN_SHARE = 0.01  # as near as the grid of windows comes to a capacity that is given


@dataclass(frozen=True)
class Placement:
    logs: list[SocReference]  # on the scale from empty to full, whose capacity their readings have
    capacity_share: float  # its standard deviation


def place_on_chemistry(
    rough: list[SocReference], whole: list[CleanLog], rated_ah: float | None, *, is_known: bool = False
) -> Placement | None:
    """Place logs whose SOC is right only relative to each other; or return None, if they do better by themselves.

    `whole` are the same logs, with any part that is not fitted. If the capacity `is_known`, it is `rated_ah`.
    """
    priors, chemistry = whole[0].priors, whole[0].chemistry
    assert chemistry
    top, bottom = max(log.soc.max() for log in rough), min(log.soc.min() for log in rough)
    rough = _rescaled(rough, top, min(bottom, top - 1))
    rough_ah, bottom = rough[0].readings.capacity_ah, min(log.soc.min() for log in rough)
    windows, shows_full = _windows(chemistry, rough), rough[0].scale == "full"
    if windows.misfit.min() > priors.alike_stds**2:
        if is_known or (shows_full and any(log.empty for log in rough)):
            return None
        problem = "the voltage fits no part of that chemistry's OCV, so the capacity cannot be found"
        raise InputError(f"{problem}; check --chemistry and --pack, or give --capacity (capacity_ah) in Ah")

    # Each window says where full and empty are, unless the logs show it.
    full, empty = np.maximum(windows.logs_soc(1), 1), np.minimum(windows.logs_soc(0), bottom)
    log_odds = windows.log_likelihood
    if shows_full:
        full, log_odds = np.ones_like(full), log_odds - ((windows.chemistry_soc(1) - 1) / priors.window_soc) ** 2 / 2
    left_soc = _mean(windows.chemistry_soc(bottom), log_odds)
    if left_soc > priors.empty_soc + _depleted_soc(chemistry, rough):
        rough = [replace(log, empty=[]) for log in rough]
    if any(log.empty for log in rough):
        if shows_full:
            return None
        empty = np.full_like(empty, bottom)

    least_ah = max(_longest_run_ah(log) for log in whole)
    log_ah = np.log(np.maximum((full - empty) * rough_ah, least_ah))
    if rated_ah:
        squares = ((log_ah - np.log(rated_ah)) / (KNOWN_SHARE if is_known else priors.rated_share)) ** 2
        # Student's t, since a label may be far out.
        log_odds = log_odds - (priors.makes_freedom + 1) / 2 * np.log1p(squares / priors.makes_freedom)
    mean_log_ah, full_soc = _mean(log_ah, log_odds), _mean(full, log_odds)
    share = np.hypot(np.sqrt(_mean((log_ah - mean_log_ah) ** 2, log_odds)), priors.rough_ocv_soc)
    capacity_ah = rated_ah if is_known and rated_ah else np.exp(mean_log_ah)
    placed = _rescaled(rough, full_soc, full_soc - capacity_ah / rough_ah)
    placed = placed if shows_full else [replace(log, scale="chemistry") for log in placed]
    return Placement(placed, 0.0 if is_known else float(f"{share:.2g}"))


def _windows(chemistry: Chemistry, logs: list[SocReference]) -> Windows:
    priors = logs[0].readings.priors
    rows, expected = (
        [select_rows(log, max(ROWS // len(logs), 1000)) for log in logs],
        first_expectation(chemistry, priors),
    )
    regression = Regression(rows, logs[0].readings.capacity_ah, ROOM_C, expected, priors)
    structure = Structure(pairs=2, hysteresis=expected.half_width_v is not None, temperature=True, further=())
    return windows_on(chemistry, regression, learn_sizes(regression, structure.with_elements_of(chemistry)))


def _depleted_soc(chemistry: Chemistry, logs: list[SocReference]) -> float:
    """Return what the lightest load that reached the cut-off leaves in a cell whose capacity falls with the rate."""
    c_rates = [log.readings.recent_c_rates[event.row, -1] for log in logs for event in log.empty]
    return float(chemistry.depletion.gain_h * min(c_rates)) if chemistry.depletion and c_rates else 0.0


def _longest_run_ah(log: CleanLog) -> float:
    """Return the most charge that flows one way without a pause. The cell holds that at least, unless some was gas."""
    priors, c_rate = log.priors, log.lagged(log.priors.charger_s)
    way = np.sign(c_rate) * (np.abs(c_rate) > priors.raw_resting_c_rate)
    run = np.cumsum((np.diff(way, prepend=0) != 0) | log.gaps)
    moved_ah = np.bincount(run, np.diff(log.drawn_ah, prepend=log.drawn_ah[0]) * np.abs(way) * ~log.gaps)
    return float(np.max(moved_ah if log.chemistry and log.chemistry.gasses else np.abs(moved_ah), initial=0))


def _mean(values: Array, log_odds: Array) -> float:
    return float(np.average(values, weights=np.exp(log_odds - log_odds.max())))


def _rescaled(logs: list[SocReference], full: float, empty: float) -> list[SocReference]:
    def one(log: SocReference) -> SocReference:
        readings = replace(log.readings, capacity_ah=log.readings.capacity_ah * (full - empty))
        return replace(log, readings=readings, soc=(log.soc - empty) / (full - empty))

    return [one(log) for log in logs]
