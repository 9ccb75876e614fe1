"""The history in hindsight and the forecast, on plain numbers."""

import numpy as np
import pytest

from casmhe.ageing.forecast import forecast
from casmhe.ageing.history import in_hindsight
from casmhe.tuning import DEFAULTS, Priors

CYCLES = np.arange(301.0)


def test_the_history_of_a_random_walk_is_its_least_squares_solution():
    random, count, drift, noise = np.random.default_rng(0), 40, 0.01, 0.03
    readings = np.cumsum(random.normal(0, drift, count)) + random.normal(0, noise, count)
    mean, variance = [readings[0]], [noise**2]
    for reading in readings[1:]:
        gain = (variance[-1] + drift**2) / (variance[-1] + drift**2 + noise**2)
        mean.append(mean[-1] + gain * (reading - mean[-1]))
        variance.append(gain * noise**2)
    rows = np.vstack([np.eye(count) / noise, np.diff(np.eye(count), axis=0) / drift])
    best = np.linalg.lstsq(rows, np.r_[readings / noise, np.zeros(count - 1)], rcond=None)[0]
    found, band = in_hindsight(np.array(mean), *[np.array(variance)] * 2, np.full(count - 1, drift**2))
    np.testing.assert_allclose(found, best, atol=1e-12)
    assert np.all(band >= np.diag(np.linalg.inv(rows.T @ rows)) - 1e-15) and band[0] < variance[0]


def test_without_a_knee_or_any_doubt_a_straight_fade_ends_where_its_line_does():
    sure = Priors({"fade_spread": 0, "knee_wait": 1e6})
    found = forecast(CYCLES, 1 - CYCLES / 3000, 1e-6, 1e-6, 0.8, sure)
    assert found.cycles_left == pytest.approx([300] * 3, rel=1e-3)


@pytest.mark.parametrize(("knee", "factor"), [(np.inf, 1), (330, 2), (400, 4)])
def test_the_interval_holds_a_straight_fade_and_a_knee_that_has_not_yet_come(knee, factor):
    left = min(300, knee - 300 + (600 - knee) / factor) if factor > 1 else 300
    low, median, high = forecast(CYCLES, 1 - CYCLES / 3000, 0.01, 0.01, 0.8, DEFAULTS).cycles_left
    assert low < left < high and low < median < 300


def test_a_knee_that_has_come_shortens_the_forecast():
    bent = 1 - CYCLES / 6000 - np.maximum(CYCLES - 200, 0) / 2000  # both end at 0.9, and this is 150 cycles from 0.8
    low, median, high = forecast(CYCLES, bent, 0.01, 0.01, 0.8, DEFAULTS).cycles_left
    assert low < 150 < high and median < forecast(CYCLES, 1 - CYCLES / 3000, 0.01, 0.01, 0.8, DEFAULTS).cycles_left[1]


@pytest.mark.parametrize(
    ("cycles", "soh"),
    [(CYCLES[:10], 1 - CYCLES[:10] / 100), (CYCLES, 1 - CYCLES / 30_000), (CYCLES, 0.9 + CYCLES / 3000)],
)
def test_it_is_too_early_after_few_cycles_or_without_a_clear_fade(cycles, soh):
    assert forecast(cycles, soh, 0.01, 0.01, 0.8, DEFAULTS) is None
