"""Readings that each come at their own pace, on a simulated clock."""

import numpy as np
import pytest

import casmhe
from casmhe.feeds.pairing import Pairing, Reading
from casmhe.feeds.topics import Source
from tests.helpers import RICH


def rows_of(events, stale_s=None, capacity_ah=10):
    """The events are of time, quantity and value."""
    pairing, rows = Pairing(stale_s, capacity_ah), []
    quiet_moments = [(time_s, None, None) for time_s in np.arange(0.1, max(events)[0], 0.25)]
    for time_s, quantity, value in sorted(events + quiet_moments, key=lambda event: event[0]):
        rows += pairing.take(quantity, Reading(time_s, time_s, value)) if quantity else []
        rows += pairing.rows_due(time_s)
    return np.array(rows + pairing.release())


@pytest.mark.parametrize("period_s", [0.1, 1, 20, 300])
@pytest.mark.parametrize("lag_s", [-0.02, 0.02])
def test_readings_of_one_moment_make_one_row_whichever_comes_first(period_s, lag_s):
    currents = [(k * period_s, "current", k) for k in range(20)]
    rows = rows_of(currents + [(k * period_s + lag_s, "voltage", 100 + k) for k in range(20)])
    is_held = np.isnan(rows[:, 2])  # only until the pace is known
    np.testing.assert_array_equal(rows[~is_held, :3], [[k * period_s, k, 100 + k] for k in range(20)])
    assert (rows[is_held, 0] < 2 * period_s).all()


def test_a_voltage_goes_only_with_a_current_that_is_known_to_have_flowed():
    currents = [(0, "current", 1), (10, "current", 1.1), (20, "current", 5), (30, "current", 5)]
    rows = rows_of([*currents, (0, "voltage", 3.9), (15, "voltage", 3.8), (25, "voltage", 3.7)])
    np.testing.assert_array_equal(rows[~np.isnan(rows[:, 2]), :3], [[0, 1, 3.9], [30, 5, 3.7]])


@pytest.mark.parametrize("voltage_s", [2, 700])
def test_a_current_that_is_published_only_as_it_changes_is_counted_until_it_is_stale(voltage_s):
    events = [
        (0, "current", 0),
        (700, "current", 0.01),
        (1800, "current", 100),
        (3600, "current", 0),
        (3660, "current", -10),
    ]
    rows = rows_of(events + [(t, "voltage", 3.9) for t in range(0, 9000, voltage_s)], stale_s=3600)
    steps_s = np.diff(rows[:, 0])
    assert (steps_s.min() > 0, steps_s.max() < 7, rows[-1, 0]) == (True, True, pytest.approx(3660 + 3600, abs=7))
    assert steps_s @ rows[1:, 1] / 3600 == pytest.approx(50 - 10, abs=0.2)


def test_no_charge_is_counted_for_a_periodic_logger_that_has_stopped_or_across_a_lost_connection():
    assert rows_of([*((t, "current", 5) for t in range(10)), (25, "temperature", 20)])[-1, 0] == 9
    pairing = Pairing(3600, 10)
    pairing.take("current", Reading(0, 0, 5))
    assert len(pairing.rows_due(2) + pairing.rows_due(10)) == 2
    pairing.forget()
    assert (pairing.rows_due(20), pairing.stale(20)) == ([], ["current", "voltage"])


def test_a_logger_that_sends_in_bursts_stays_fresh():
    pairing = Pairing(None, 10)
    for time_s in (0, 1, 45, 46, 90, 91):
        pairing.take("current", Reading(time_s, time_s, 1))
    assert "current" not in pairing.stale(135)


def test_staleness_goes_by_each_topics_own_pace_and_an_outage_does_not_change_that():
    pairing = Pairing(None, 10)
    for quantity, times_s in {"current": [0, 1, 2, 3, 900], "voltage": [0, 300, 600, 900]}.items():
        for time_s in times_s:
            pairing.take(quantity, Reading(time_s, time_s, 1))
    assert [pairing.stale(t) for t in (925, 935, 1790, 1810)] == [[], ["current"], ["current"], ["current", "voltage"]]


@pytest.mark.parametrize(("current_s", "voltage_s", "lag_s"), [(1, 60, 3.3), (10, 1, 0.4), (10, 10, 5)])
def test_the_estimate_holds_at_any_pace_of_the_two(long_run, current_s, voltage_s, lag_s):
    """A voltage that was held until the next one would be taken for a mismatch."""
    time_s = np.arange(0, 6000, 0.1)
    load_a = np.repeat(np.random.default_rng(0).normal(0.2, 0.6, 240), 250) * RICH.capacity_ah
    log = casmhe.simulate(RICH, profile={"time_s": time_s, "current_a": load_a}, soc0=0.9)
    events = [(time_s[k], "current", load_a[k]) for k in range(0, len(log), 10 * current_s)]
    events += [(time_s[k], "voltage", log["voltage_v"][k]) for k in range(int(10 * lag_s), len(log), 10 * voltage_s)]
    rows = rows_of(events, capacity_ah=RICH.capacity_ah)
    columns = dict(zip(("time_s", "current_a", "voltage_v"), rows.T, strict=False))
    result = casmhe.Estimator(RICH, "ekf", soc0=0.6).run(casmhe.Log(columns))
    error = (result.soc - np.interp(result.time_s, time_s, log["true_soc"]))[result.time_s > 1000]
    assert np.abs(error).max() < 0.02


@pytest.mark.parametrize(
    ("text", "payload", "expected"),
    [
        ("a/b", b" -1.5\n", -1.5),
        ("a/b", b'"2.5"', 2.5),
        ("a/b", b'{"value": 3}', 3),
        ("a/b", b'{"Voltage": 52, "Current": 4}', 4),
        ("a/b#ENERGY.I.1", b'{"ENERGY": {"I": [1, 5]}}', 5),
        ("a/b#pack.i", b'{"pack.i": "6"}', 6),
        *(
            ("a/b", none, None)
            for none in (b"", b"unavailable", b"NaN", b"1e999", b"true", b"[1]", b"\xff", b"[" * 9999)
        ),
        ("a/b#i", b"7", None),
        ("a/b#i.x", b'{"i": null}', None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_message_gives_its_number_or_none(text, payload, expected):
    assert Source.parse("current", text).reading_in(payload) == expected


@pytest.mark.parametrize("text", ["", "a/#", "a/+/b", "#field"])
def test_a_wildcard_is_refused(text):
    with pytest.raises(casmhe.InputError, match="wildcard"):
        Source.parse("current", text)
