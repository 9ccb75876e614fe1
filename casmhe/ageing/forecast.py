"""The cycles that are left to the end of life, from many possible futures of the fade.

Each future goes on at the trend of some last part of the history, give or take, and may meet a knee, after which it
fades some times as fast. The knee's time and size are priors: a history that has had none says little of them.
"""

from dataclasses import dataclass

import numpy as np

from casmhe.graph.expressions import Array
from casmhe.tuning import Priors

FUTURES, TRENDS, POINTS = 4000, 12, 200
SHARES = (5, 50, 95)  # percentiles


@dataclass(frozen=True)
class Forecast:
    """Each triple is of the low end of a 90 % interval, the median and the high end."""

    cycles_left: tuple[float, float, float]
    ahead: Array  # cycles from now
    soh: Array  # a triple of rows, over those


def forecast(
    cycles: Array, soh: Array, drift_std: float, end_std: float, end: float, priors: Priors
) -> Forecast | None:
    """Forecast when a history of the state of health will fall to `end`; or return None, if it is too early to say.

    `drift_std` is the standard deviation of a change within the history, and `end_std` that of its last value.
    """
    span = cycles[-1] - cycles[0]
    if span < priors.trend_cycles:
        return None
    even = np.linspace(-span, 0, POINTS)
    history = np.interp(even + cycles[-1], cycles, soh)
    rates, levels = np.array([_trend(even, history, share) for share in np.linspace(1, priors.recent_share, TRENDS)]).T
    whole_rate, left = rates[0], max(soh[-1] - end, 0)
    if whole_rate * span < max(priors.trend_stds * drift_std, left / priors.furthest_forecast):
        return None

    random = np.random.default_rng(0)
    trend = random.integers(TRENDS, size=FUTURES)
    level = (levels[trend] + soh[-1]) / 2 + end_std * random.normal(size=FUTURES)
    rate = rates[trend] + drift_std / span * random.normal(size=FUTURES)
    rate = np.maximum(rate, priors.slowest_fade * whole_rate) * random.lognormal(0, priors.fade_spread, FUTURES)
    life = span + max(soh[-1] - priors.worn_soh, 0) / whole_rate
    knee = random.uniform(0, priors.knee_wait * life, FUTURES)
    factor = 1 + (priors.knee_factor - 1) * random.lognormal(0, priors.knee_spread, FUTURES)
    late_rate = factor * np.maximum(rate, whole_rate)

    room = np.maximum(level - end, 0)
    low, median, high = np.percentile(
        np.minimum(room / rate, knee + np.maximum(room - rate * knee, 0) / late_rate), SHARES
    )
    ahead = np.linspace(0, max(high, span / 20), 60)[:, None]
    futures = level - rate * np.minimum(ahead, knee) - late_rate * np.maximum(ahead - knee, 0)
    return Forecast((float(low), float(median), float(high)), ahead[:, 0], np.percentile(futures, SHARES, axis=1))


def _trend(cycles: Array, soh: Array, share: float) -> tuple[float, float]:
    """Return the rate of fade and the level at cycle 0, by a line through this last share of the history."""
    recent = slice(-max(round(share * len(cycles)), 2), None)
    slope, level = np.polyfit(cycles[recent], soh[recent], 1)
    return -slope, level
