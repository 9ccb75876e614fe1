from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import casmhe
from tests.helpers import RICH, assert_physical, assert_same_rows, changed, drive, profile

pytestmark = pytest.mark.usefixtures("compiler", "long_run")
METHODS = pytest.mark.parametrize("method", [casmhe.robust(), casmhe.multirate(solver="rti")], ids=lambda m: m.name)


@pytest.fixture(scope="module")
def log():
    return casmhe.simulate(RICH, profile=drive(4000, temperature_c=20.0), soc0=0.95)


def with_values(log, name, rows, value):
    column = log[name].copy()
    column[rows] = value
    return changed(log, **{name: column})


def without(log, rows):
    return casmhe.Log({name: np.delete(column, rows) for name, column in log.columns.items()})


def error(result):
    return np.abs(result.soc - result.true_soc)


@pytest.mark.parametrize(("stamp", "word"), [(99, "repeated_time"), (3, "time_backwards")])
def test_no_time_passes_for_a_row_stamped_in_the_past(log, stamp, word):
    blind = with_values(log[:200], "voltage_v", slice(None), np.nan)
    result = casmhe.estimate(with_values(blind, "time_s", 100, stamp), RICH, soc0=0.9)
    assert len(result) == 200
    assert result.status[100].startswith(word)
    assert result.faults == {word: 1, "missing_voltage": 200}
    assert result.soc[100] == pytest.approx(result.soc[99], abs=1e-12)
    assert result.soc[101] == pytest.approx(result.soc[99] - 2 * log["current_a"][101] / 3600 / 3, abs=1e-12)


def test_a_clock_that_restarts_is_joined(log):
    result = casmhe.estimate(changed(log, time_s=log["time_s"] % 2000), RICH)
    assert (result.faults["clock_restart"], result.faults["time_backwards"]) == (1, 2)
    assert error(result)[2000:].max() < 0.01


@METHODS
def test_a_gap_widens_the_band_and_the_last_current_is_not_integrated(log, method):
    late = changed(log, time_s=log["time_s"] + 36_000 * (log["time_s"] >= 1000))
    result = casmhe.estimate(with_values(late, "voltage_v", 1000, np.nan), RICH, method)
    assert result.status[1000] == "gap+missing_voltage"
    assert result.soc[1000] == pytest.approx(result.soc[999], abs=2e-3)
    assert result.soc_std[1000] > 5 * result.soc_std[999]
    assert error(result)[-1] < 0.01


@METHODS
@pytest.mark.parametrize("fault", ["rows lost", "current lost", "voltage stuck"])
def test_it_recovers_from_an_outage_within_its_band(log, method, fault):
    rows = np.arange(1000, 1600)
    broken, word = {
        "rows lost": (without(log, rows), "gap"),
        "current lost": (with_values(log, "current_a", rows, np.nan), "missing_current"),
        "voltage stuck": (with_values(log, "voltage_v", rows, log["voltage_v"][999]), "stuck_voltage"),
    }[fault]
    result = casmhe.estimate(broken, RICH, method)
    assert result.faults[word] >= (1 if word == "gap" else 580)
    assert error(result)[-1000:].max() < 0.015
    if method.name == "robust":
        assert np.mean(error(result)[1000:] < 2 * result.soc_std[1000:]) > 0.9


def test_a_stuck_current_is_marked_and_recovered_from(log):
    result = casmhe.estimate(with_values(log, "current_a", slice(1000, 1900), 8.0), RICH)
    assert_physical(result)
    assert result.faults["stuck_current"] > 700
    assert error(result)[-500:].max() < 0.02


def test_a_slow_logger_is_no_gap():
    time_s = np.r_[np.arange(50), 50 + 300 * np.arange(1, 20)]
    result = casmhe.estimate(casmhe.simulate(RICH, profile=profile(time_s, 1.0)), RICH)
    assert not result.faults


@METHODS
@pytest.mark.parametrize("sign", [1, -1], ids=["past empty", "past full"])
def test_it_stays_physical_past_the_ends_and_comes_back(method, sign):
    load = profile(np.arange(0, 7000, 2), sign * np.where(np.arange(3500) < 1500, 3, -1.5))
    log = casmhe.simulate(replace(RICH, capacity_ah=3), profile=load[:900], soc0=0.5)
    back = casmhe.simulate(RICH, profile=load[1500:], soc0=(1 - sign) / 2)
    stuck_at_end = np.full(600, np.nan) if sign < 0 else np.linspace(log["voltage_v"][-1], 2.5, 600)
    whole = changed(load, voltage_v=np.r_[log["voltage_v"], stuck_at_end, back["voltage_v"]])
    result = casmhe.estimate(whole, RICH, method, soc0=0.5)
    assert_physical(result)
    assert result.faults["past_end"] > 400
    if method.name == "robust":  # it keeps its health, and knows that one steady current tells it little
        assert result.capacity_ah[1500] == pytest.approx(3, rel=0.03)
        assert abs(result.soc[-1] - back["true_soc"][-1]) < min(2 * result.soc_std[-1], 0.05)
    else:
        assert abs(result.soc[-1] - back["true_soc"][-1]) < 0.02


@pytest.mark.parametrize(
    "row", [("1", 1, 3.7), (np.nan, 1, 3.7), (None, 1, 3.7), (1, np.inf, 3.7), (1, 1, [3.7, 3.8]), (1, 1, 3.7, "warm")]
)
def test_an_unusable_argument_raises_and_changes_nothing(log, row):
    touched, untouched = casmhe.Estimator(RICH), casmhe.Estimator(RICH)
    touched.run(log[:20]), untouched.run(log[:20])
    with pytest.raises(casmhe.InputError, match="finite number"):
        touched.step(*row)
    assert_same_rows(touched.run(log[20:40]).columns, untouched.run(log[20:40]).columns)


@pytest.mark.parametrize(
    ("name", "factor", "words"),
    [("voltage_v", 12, "pack of 1[23]"), ("voltage_v", 1000, "mV"), ("current_a", 1000, "mA")],
)
def test_a_log_of_the_wrong_scale_gets_its_likely_cause(log, name, factor, words):
    with pytest.raises(casmhe.InputError, match=words):
        casmhe.estimate(changed(log, **{name: factor * log[name]}), RICH)


def reading(low, high):
    return st.one_of(st.floats(low, high), st.none(), st.floats(allow_infinity=False))


ROWS = st.tuples(
    st.one_of(st.floats(0, 3), st.floats(-1e7, 1e7)),
    reading(-290, 290),
    reading(0.9, 6),
    reading(-70, 140),
    st.integers(1, 25),
)


@pytest.mark.filterwarnings("ignore::casmhe.CasmheWarning")
@pytest.mark.parametrize(
    "method", [casmhe.robust(), casmhe.multirate(solver="rti"), casmhe.ekf()], ids=lambda m: m.name
)
@pytest.mark.slow
def test_no_sequence_of_rows_gives_an_unphysical_estimate(method):
    estimator = casmhe.Estimator(RICH, method)

    @settings(derandomize=True, deadline=None, max_examples=150, database=None)
    @given(st.lists(ROWS, max_size=30))
    def check(rows):
        estimator.reset()
        time_s = 0.0
        for step_s, current_a, voltage_v, temperature_c, repeats in rows:
            for _ in range(repeats):
                time_s += step_s
                now = estimator.step(time_s, current_a, voltage_v, temperature_c).to_dict()
                assert np.isfinite([value for name, value in now.items() if name != "status"]).all()
                assert 0 <= now["soc"] <= 1
                assert min(now[name] for name in ("soc_std", "r0_ohm", "r1_ohm", "c1_f", "r2_ohm")) > 0

    check()


@pytest.mark.slow
def test_missing_and_spiked_voltages_cost_little_on_a_measured_log(data):
    log, rng = casmhe.read_log(data / "panasonic_18650pf/us06_25C.csv"), np.random.default_rng(0)
    spiked, missing = rng.random(len(log)) < 0.01, rng.random(len(log)) < 0.05
    faulty = changed(log, voltage_v=np.where(missing, np.nan, log["voltage_v"] + 0.5 * spiked))
    clean, result = (casmhe.estimate(x, "panasonic-18650pf", soc0=0.7) for x in (log, faulty))
    assert result.soc_rmse() - clean.soc_rmse() < 0.002
    assert not clean.faults
    assert result.faults["spike"] > 0.8 * np.sum(spiked & ~missing)


def test_current_and_voltage_on_alternate_rows_are_both_used(log):
    apart = with_values(
        with_values(log, "current_a", slice(1, None, 2), np.nan), "voltage_v", slice(0, None, 2), np.nan
    )
    assert casmhe.estimate(apart, RICH).soc_rmse() < 0.02


@pytest.mark.parametrize(
    ("name", "rows", "value", "word"),
    [
        ("voltage_v", slice(1000, 1020), lambda old: 2.0, "spike"),
        ("voltage_v", slice(1000, 2000), lambda old: old - 0.3, "restarted"),
        ("voltage_v", slice(1000, 2000), lambda old: old[0] + 3e-4 * np.sin(np.arange(1000)), "stuck_voltage"),
        ("current_a", slice(1000, 2000), lambda old: 3e-3 * np.sin(np.arange(1000)), "stuck_current"),
        ("temperature_c", slice(1000, 2000), lambda old: -127, "bad_temperature"),
    ],
    ids=["burst", "offset", "dither", "dead", "probe"],
)
def test_a_lasting_sensor_fault_is_marked_and_leaves_no_trace(log, name, rows, value, word):
    result = casmhe.estimate(with_values(log, name, rows, value(log[name][rows])), RICH)
    assert word in result.faults
    assert error(result)[-500:].max() < 0.015
    assert result.r0_ohm[-1] == pytest.approx(log["true_r0_ohm"][-1], rel=0.1)


def test_rows_that_miss_most_of_the_load_get_a_wider_band(log):
    result = casmhe.estimate(log[::60], RICH)
    assert np.mean(error(result) < 2 * result.soc_std) > 0.85


def test_stepping_warns_of_a_current_in_milliamps(log):
    estimator = casmhe.Estimator(RICH)
    with pytest.warns(casmhe.CasmheWarning, match="mA"):
        for i in range(200):
            estimator.step(i, 1000 * log["current_a"][i], log["voltage_v"][i])
