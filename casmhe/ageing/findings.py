"""What one battery's logs have shown, as figures. A figure that they cannot tell is None."""

from dataclasses import dataclass, field

import numpy as np

from casmhe.ageing.forecast import Forecast, forecast
from casmhe.ageing.history import in_hindsight
from casmhe.ageing.imbalance import Imbalance
from casmhe.ageing.own_cell import OwnCell
from casmhe.ageing.tracking import DAY_S, Periods, Tracker
from casmhe.ageing.usage import Usage
from casmhe.cell.chemistries import chemistry_named
from casmhe.cell.electrodes import windows_at
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.report_layout import Columns
from casmhe.estimation.result import count_faults
from casmhe.graph.expressions import Array, Mask
from casmhe.tuning import Priors

# Of a new cell's lithium, a layered cathode still holds about so much at full charge; that of LFP holds next to none.
HELD_LITHIUM, HELD_LITHIUM_STD = 0.3, 0.1
COLLAPSED = "a cell has collapsed"
LEAST_SHARE_STD = 0.2  # of an electrode's share of the loss: so far off is it on simulated lives


@dataclass(frozen=True)
class Findings:
    """Of one battery, from its first row to its last. Capacities are the pack's."""

    first_s: float
    rows: int
    periods: Columns  # the history: time_s, and cycles, capacity_ah and r0_factor with their std; NaN where unknown
    doubt: str | None  # why the logs cannot tell the capacity
    is_mismatched: bool  # most readings are not this cell's
    forecast: Forecast | None
    cycles_per_day: float | None  # of late
    losses: dict[str, tuple[float, float]]  # of lithium, and of each electrode's material, with their std
    imbalance: Imbalance | None
    cells: Columns  # of a string, at the last row
    faults: dict[str, int]
    check: str | None  # what seems other than stated
    usage: Usage = field(repr=False)
    last: dict[str, float] = field(repr=False)  # the live estimate at the last row


def findings_of(
    tracker: Tracker, estimator: PackEstimator, own: OwnCell, rated_ah: float, end_of_life: float, priors: Priors
) -> Findings:
    periods = tracker.periods
    cycles = periods["cycles"] + periods["hidden_cycles"]
    moved = 2 * np.diff(cycles) * rated_ah / (own.cell.capacity_ah * estimator.pack.parallel)  # either way
    log_ah, variance = in_hindsight(
        periods["log_capacity"],
        periods["capacity_variance"],
        periods["fading_variance"],
        priors.capacity_drift**2 * moved,
    )
    log_factor, factor_variance = in_hindsight(
        periods["log_resistance"],
        periods["resistance_variance"],
        periods["resistance_variance"],
        priors.resistance_drift**2 * moved,
    )
    # Whatever a filter's variance says, no capacity is better known than a change of SOC is.
    variance = np.maximum(variance, 2 * (priors.least_soc / max(tracker.usage.swing, priors.least_soc)) ** 2)
    fitted_log_ah, most_variance = np.log(own.cell.capacity_ah * estimator.pack.parallel), _most_variance(priors)
    if own.fitted_s:
        log_factor -= log_factor[0]
        is_fitted = (periods["time_s"] >= own.fitted_s[0]) & (periods["time_s"] <= own.fitted_s[1])
        log_ah, variance = _or_as_fitted(log_ah, variance, fitted_log_ah, cycles, is_fitted, priors)
    doubt, cells = _doubt(periods, variance[-1], own, priors), estimator.cell_table()
    if any("collapse" in alarm for alarm in cells.get("alarm", ())):
        doubt, variance[-1] = COLLAPSED, np.inf
    imbalance = None if estimator.engine.string else tracker.extremes.imbalance(own.cell.ocv_v)
    behind, behind_std = (imbalance.behind or 0, imbalance.behind_std or 0) if imbalance else (0, 0)
    if own.is_fitted and own.cell.soc_range[0] == 0:  # the fit has seen the lowest cell end a discharge
        behind = behind_std = 0

    is_unfit = bool(own.refusal) or _is_mismatched(periods)
    has_capacity = (variance < most_variance) & (not is_unfit)
    has_factor = (factor_variance < (priors.told_share * priors.unknown_resistance) ** 2) & (not is_unfit)
    capacity_ah = np.where(has_capacity, np.exp(log_ah) * (1 - behind), np.nan)
    r0_factor = np.where(has_factor, np.exp(log_factor), np.nan)
    share_std = np.sqrt(variance + own.scale_std**2 + behind_std**2 + priors.count_share**2)
    table = {
        "time_s": np.minimum.accumulate(periods["time_s"][::-1])[::-1],  # a stray stamp may lie far ahead
        "cycles": cycles,
        "cycles_std": np.hypot(priors.count_share * cycles, periods["hidden_cycles"]),
        "capacity_ah": capacity_ah,
        "capacity_std_ah": capacity_ah * share_std,
        "r0_factor": r0_factor,
        "r0_factor_std": r0_factor * np.sqrt(factor_variance),
    }
    ahead = None
    if doubt is None:
        soh, drift_std = (capacity_ah / rated_ah)[has_capacity], np.sqrt(np.median(variance[has_capacity]))
        ahead = forecast(cycles[has_capacity], soh, soh[-1] * drift_std, soh[-1] * share_std[-1], end_of_life, priors)
    lost = fitted_log_ah - log_ah[-1]
    return Findings(
        first_s=tracker.first_s,
        rows=int(periods["rows"][-1]),
        periods=table,
        doubt=doubt,
        is_mismatched=_is_mismatched(periods),
        forecast=ahead,
        cycles_per_day=_cycles_per_day(table, priors),
        losses={} if doubt or estimator.engine.string else _losses(tracker, own, lost, np.sqrt(variance[-1]), priors),
        imbalance=imbalance,
        cells=cells,
        faults=count_faults(tracker.statuses),
        check=None if own.is_foreign or (own.refusal and not periods["mismatch_rows"].any()) else estimator.cause,
        usage=tracker.usage,
        last=tracker.last,
    )


def _or_as_fitted(
    log_ah: Array, variance: Array, fitted_log_ah: float, cycles: Array, is_fitted: Mask, priors: Priors
) -> tuple[Array, Array]:
    """Where gaps have kept the estimator from following the capacity, take the fit's, for its rows and those nearby."""
    if not is_fitted.any():
        return log_ah, variance
    is_lost = abs(np.median(log_ah[is_fitted]) - fitted_log_ah) > priors.unknown_capacity
    cycles_away = np.abs(cycles - cycles.clip(*cycles[is_fitted][[0, -1]]))
    fitted_variance = priors.capacity**2 + (priors.capacity_drift * cycles_away) ** 2
    is_taken = is_lost | (variance > _most_variance(priors))
    return np.where(is_taken, fitted_log_ah, log_ah), np.where(is_taken, fitted_variance, variance)


def _most_variance(priors: Priors) -> float:
    return (priors.told_share * priors.unknown_capacity) ** 2


def _is_mismatched(periods: Periods) -> bool:
    return bool(periods["mismatch_rows"].sum() > periods["rows"][-1] / 2)


def _doubt(periods: Periods, variance: float, own: OwnCell, priors: Priors) -> str | None:
    if _is_mismatched(periods) and not own.is_foreign:
        return "most readings do not fit the cell"
    if own.refusal:
        return own.refusal
    if not variance < _most_variance(priors):
        return "too little charge flows between voltages that tell the SOC"
    return None


def _cycles_per_day(table: Columns, priors: Priors) -> float | None:
    """Return the pace over the recent part of the history, or over a week if that is longer."""
    days = (table["time_s"] - table["time_s"][-1]) / DAY_S
    since = max(days[0], min(priors.recent_share * days[0], -7))
    recent = table["cycles"][-1] - np.interp(since, days, table["cycles"])
    return float(recent / -since) if since < 0 and recent > 0 else None


def _losses(
    tracker: Tracker, own: OwnCell, lost: float, lost_std: float, priors: Priors
) -> dict[str, tuple[float, float]]:
    """Return each loss since the cell file that the logs tell. `lost` is the fall of the capacity's logarithm."""
    weights = tracker.electrode_weights()
    if weights is None or lost < 2 * priors.trend_stds * lost_std:
        return {}
    losses = {}
    windows = vars(windows_at(-lost, weights[0].tolist(), priors))
    for (name, window), weight_std in zip(windows.items(), weights[1], strict=True):
        if weight_std < priors.told_share:
            kept = min(np.exp(-lost) / window, 1)
            share_std = np.hypot(priors.material_spread * weight_std, LEAST_SHARE_STD)
            losses[name] = float(1 - kept), float(kept * np.hypot(lost * share_std, np.log(kept) / lost * lost_std))
    is_flat = own.cell.chemistry is not None and chemistry_named(own.cell.chemistry).has_top_knee
    if is_flat or "cathode" in losses:
        held, held_std = (0, 0) if is_flat else (HELD_LITHIUM, HELD_LITHIUM_STD)
        fade, (cathode, cathode_std) = 1 - np.exp(-lost), losses.get("cathode", (0, 0))
        terms = (1 - held) * (1 - fade) * lost_std, held * cathode_std, held_std * (fade - cathode)
        losses = {"lithium": (float((1 - held) * fade + held * cathode), float(np.linalg.norm(terms)))} | losses
    return losses if len(losses) > 1 else {}
