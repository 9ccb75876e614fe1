"""Fitting to logs that start anywhere, have gaps and offsets, and come with no capacity."""

import logging
import warnings

import numpy as np
import pytest

import casmhe
from casmhe.cli import main
from casmhe.fitting.capacity import survey_logs
from casmhe.fitting.fit import fit_cell
from casmhe.io.tables import write_csv
from casmhe.plots.fits import plot_fit
from casmhe.tuning import DEFAULTS
from tests.conftest import SHARED
from tests.fitting.rig import CAPACITY_AH, Cycler, flat_v, sloped_v
from tests.helpers import changed

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning", "ignore:.*is taken as a rest")
SMALL = {"pairs": 1, "hysteresis": False}
SOC = np.linspace(0.2, 0.95, 16)
CHEMISTRIES = pytest.mark.parametrize("ocv_v", [sloped_v, flat_v])


def placed(log, capacity_ah=CAPACITY_AH, soc0=None):
    return survey_logs([log], capacity_ah, [soc0], DEFAULTS).logs[0]


def day(ocv_v=sloped_v):
    """From mid-drive, with one full charge."""
    return Cycler(0.8, ocv_v).unlogged(lambda c: c.drive(0.6)).drive(0.15).rest().charge().rest().drive(0.3).rest()


def test_a_log_from_mid_drive_with_an_offset_and_a_hidden_charge_gives_the_true_cell():
    log, _ = day().unlogged(lambda c: c.charge(0.8).rest()).drive(0.2).log(offset_a=0.04)
    cell = casmhe.fit(log, capacity_ah=CAPACITY_AH, **SMALL)
    np.testing.assert_allclose(cell.ocv_v(SOC), sloped_v(SOC), atol=0.003)
    np.testing.assert_allclose(cell.r0_ohm(SOC), 0.03, rtol=0.03)
    assert cell.pairs[0].tau_s == pytest.approx(60, rel=0.1)


@CHEMISTRIES
@pytest.mark.parametrize("offset_a", [0, 0.04, -0.04])
def test_the_start_is_counted_back_from_a_full_charge_without_the_offset(ocv_v, offset_a):
    log, soc = day(ocv_v).log(offset_a)
    found = placed(log)
    assert found.offset_a == pytest.approx(offset_a, abs=0.001)
    np.testing.assert_allclose(found.soc, soc, atol=0.01)


@pytest.mark.parametrize("charge_to", [1.0, 0.8])
def test_an_offset_is_found_with_no_rest_from_full_charges_or_else_the_voltage(charge_to):
    cycler = Cycler(0.7).drive(0.2).charge(charge_to).drive(0.3).charge(charge_to).drive(0.2)
    with warnings.catch_warnings(action="ignore" if charge_to < 1 else "error"):
        assert placed(cycler.log(offset_a=0.08)[0]).offset_a == pytest.approx(0.08, abs=0.01)


def test_a_small_real_load_is_no_offset():
    cycler = Cycler(1.0).drive(0.7)
    for _ in range(2500):
        cycler.flow(0.06)
    log, soc = cycler.drive(0.2).log()
    np.testing.assert_allclose(placed(log).soc, soc, atol=0.005)


def test_a_gap_is_a_rest_unless_it_hides_charge():
    cycler = day().unlogged(lambda c: c.rest(30_000)).drive(0.2).unlogged(lambda c: c.charge(0.9).rest())
    log, soc = cycler.drive(0.7).unlogged(lambda c: c.drive(0.55)).drive(0.3).log()
    found = placed(log)
    assert list(found.jumps) == list(1 + np.flatnonzero(np.diff(log["time_s"]) > 10)[1:])
    np.testing.assert_allclose(found.soc, soc, atol=0.006)


def test_a_gap_in_the_only_discharge_is_bridged_by_the_slope_on_both_sides():
    log, _ = Cycler(1.0).rest(300).drive(0.6).unlogged(lambda c: c.drive(0.4)).drive(0).rest().log()
    with pytest.warns(casmhe.CasmheWarning, match="the capacity is rough"):
        assert survey_logs([log], None, [None], DEFAULTS).capacity_ah == pytest.approx(CAPACITY_AH, rel=0.1)


def test_a_full_cell_that_is_emptied_and_filled_unseen_is_followed():
    cycler = day().charge().unlogged(lambda c: c.drive(0.4).rest()).rest().unlogged(lambda c: c.charge().rest())
    log, soc = cycler.drive(0.5).log()
    np.testing.assert_allclose(placed(log).soc, soc, atol=0.01)


def test_a_counter_that_stood_still_in_a_gap_does_not_bridge_it():
    log, soc = day().unlogged(lambda c: c.charge(0.7).rest()).rest().drive(0.2).log()
    counted_ah = CAPACITY_AH * (1 - soc[0]) + 10 * (np.cumsum(log["current_a"]) - log["current_a"][0]) / 3600
    np.testing.assert_allclose(placed(changed(log, ah=counted_ah)).soc, soc, atol=0.01)


def test_a_log_with_no_landmark_is_placed_by_the_others():
    (first, _), (second, soc) = day().log(), Cycler(0.7).drive(0.4).log()
    np.testing.assert_allclose(
        survey_logs([first, second], CAPACITY_AH, [None, None], DEFAULTS).logs[1].soc, soc, atol=0.006
    )


def test_with_no_full_cell_the_soc_counts_from_empty_or_is_a_guess():
    log, soc = Cycler(0.6).drive(0).rest().log()
    np.testing.assert_allclose(placed(log).soc, soc, atol=0.005)
    with pytest.warns(casmhe.CasmheWarning, match="highest point is taken as full"):
        assert placed(Cycler(0.6).rest(60).drive(0.2).log()[0]).soc[0] == 1


@CHEMISTRIES
def test_a_log_that_starts_full_gives_the_same_cell_as_when_told(ocv_v):
    log, _ = Cycler(1.0, ocv_v).rest(300).drive(0.2).rest().charge().rest().log(offset_a=0.02)
    assert casmhe.fit(log, capacity_ah=2, **SMALL) == casmhe.fit(log, capacity_ah=2, soc0=1, **SMALL)


def test_only_a_cell_whose_logs_had_no_charge_doubts_one():
    cycler = Cycler(1.0).rest(300).drive(0.2).rest()
    assert casmhe.fit(cycler.log()[0], capacity_ah=2, **SMALL).noise.charging_share == 0.5
    assert casmhe.fit(cycler.charge().log()[0], capacity_ah=2, **SMALL).noise.charging_share == 0


def test_a_given_start_outranks_a_full_charge():
    log, soc = day().log()
    np.testing.assert_allclose(placed(log, soc0=soc[0] - 0.08).soc, soc - 0.08, atol=0.004)
    with pytest.raises(casmhe.InputError, match="SOC would run"):
        placed(log, soc0=1)


def test_a_counter_keeps_its_meaning_unless_it_drifts_or_was_reset():
    cycler = day().charge().rest()
    log, soc = cycler.log(ah=lambda _, soc: CAPACITY_AH * (1.01 - soc))
    np.testing.assert_allclose(placed(log).soc, soc - 0.01, atol=1e-12)
    for ah in (log["ah"] - log["ah"][0], log["ah"] + 0.03 * log["time_s"] / 3600):
        np.testing.assert_allclose(placed(changed(log, ah=ah)).soc, soc, atol=0.006)


@CHEMISTRIES
def test_the_capacity_is_the_charge_from_full_to_empty(ocv_v):
    log, _ = day(ocv_v).drive(0).rest().log(offset_a=0.03)
    assert survey_logs([log], None, [None], DEFAULTS).capacity_ah == pytest.approx(CAPACITY_AH, rel=0.01)


@CHEMISTRIES
@pytest.mark.parametrize(("start", "end", "lacking"), [(1, 0.15, "an empty"), (0.7, 0, "a full")])
def test_without_both_the_capacity_is_asked_for(ocv_v, start, end, lacking):
    with pytest.raises(casmhe.InputError, match=f"no log shows {lacking} cell.*--capacity"):
        casmhe.fit(Cycler(start, ocv_v).rest(60).drive(end).rest().log()[0])


def test_a_life_is_fitted_on_its_early_part(caplog):
    cycler = Cycler(0.5)
    for _ in range(20):
        cycler.charge().rest(300).drive(0).rest(300).capacity_ah *= 0.99
    with pytest.warns(casmhe.CasmheWarning, match="only the early part"), caplog.at_level(logging.INFO, "casmhe"):
        cell = casmhe.fit(cycler.log()[0], **SMALL)
    assert cell.capacity_ah == pytest.approx(CAPACITY_AH, rel=0.01)
    np.testing.assert_allclose(cell.ocv_v(SOC), sloped_v(SOC), atol=0.012)
    assert "a charge tapers off at 4.20 V, 5 times" in caplog.text


def test_the_command_says_what_it_took_as_full_and_empty_and_the_figure_marks_them(tmp_path, capsys):
    log, soc = day().drive(0).log()
    write_csv(tmp_path / "log.csv", log.columns)
    assert main(["fit", str(tmp_path / "log.csv"), "--pairs", "1", "--out", str(tmp_path / "cell.json")]) == 0
    said = {line[:15].strip(): line[15:] for line in capsys.readouterr().out.splitlines()}
    assert "from full to empty" in said["capacity"] and "tapers off" in said["full"] and "knee" in said["empty"]

    figure = plot_fit(fit_cell([log], capacity_ah=2, soc0=None, temperature=None, **SMALL), tmp_path / "fit.svg")
    marked_h = {line.get_label(): line.get_xdata() for ax in figure.axes for line in ax.lines}
    hours = (log["time_s"] - log["time_s"][0]) / 3600
    np.testing.assert_allclose([*marked_h["full"], *marked_h["empty"]], hours[[soc.argmax(), soc.argmin()]], atol=0.05)


def measured(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is not there; set CASMHE_SHARED")
    log = casmhe.read_log(SHARED / name)
    return log, casmhe.Log({key: column for key, column in log.columns.items() if key[:5] not in ("ah", "true_")})


@pytest.mark.parametrize(("cell", "capacity_ah"), [("nasa_b0005", 1.846), ("calce_cs2_35", 1.138)])
def test_measured_cycles_give_their_capacity(cell, capacity_ah):
    _, log = measured(f"service/{cell}/first_cycles.csv.gz")
    assert survey_logs([log], None, [None], DEFAULTS).capacity_ah == pytest.approx(capacity_ah, rel=0.01)


def test_a_measured_discharge_with_ten_minutes_missing_gives_its_capacity():
    truth, log = measured("data/panasonic_18650pf/hwfet_25C.csv")
    cut = casmhe.Log({name: np.delete(column, range(3000, 3600)) for name, column in log.columns.items()})
    assert survey_logs([cut], None, [None], DEFAULTS).capacity_ah == pytest.approx(truth["ah"].max(), rel=0.02)


def test_measured_rests_that_are_logged_only_at_their_ends_hide_no_charge():
    _, log = measured("service/leaf/hppc_25C.csv.gz")
    amid_rest = np.convolve(np.abs(log["current_a"]) < 0.01, np.ones(3), "same") == 3
    thin = casmhe.Log({name: column[~amid_rest] for name, column in log.columns.items()})
    found = placed(thin, 30.6, 0.016)
    assert found.readings.gaps.sum() > 5
    assert not found.jumps.size


def test_a_hard_pulse_at_half_charge_is_no_cut_off():
    log, _ = measured("data/panasonic_18650pf/hppc_25C.csv")
    assert survey_logs([log], None, [None], DEFAULTS).capacity_ah == pytest.approx(log["ah"].max(), abs=0.001)
    with pytest.raises(casmhe.InputError, match="no log shows an empty cell"):
        survey_logs([log[: int(np.argmax(log["ah"] > 1.45))]], None, [None], DEFAULTS)


def test_measured_windows_from_mid_drive_are_placed_within_a_point():
    truth, log = measured("service/panasonic/days_25C.csv.gz")
    for start_h in (2.5, 8, 13, 23.8):
        window = slice(*np.searchsorted(log["time_s"], [3600 * start_h, 3600 * (start_h + 12)]))
        np.testing.assert_allclose(placed(log[window], 2.9).soc, truth["true_soc"][window], atol=0.01)


def test_the_highest_and_the_lowest_cell_show_a_packs_full_and_empty_where_its_mean_cell_does_not():
    cycler = Cycler(0.6, flat_v).drive(0.3).rest()
    while cycler.soc < 0.93:
        cycler.flow(-0.25)
    log, soc = cycler.rest().drive(0.12).rest().log()
    apart = {
        name: log["voltage_v"] + flat_v(soc + by) - flat_v(soc)
        for name, by in (("highest_cell_v", 0.07), ("lowest_cell_v", -0.12))
    }
    with pytest.raises(casmhe.InputError, match="no log shows a full or an empty cell"):
        survey_logs([log], None, [None], DEFAULTS)
    assert survey_logs([changed(log, **apart)], None, [None], DEFAULTS).capacity_ah == pytest.approx(
        0.81 * CAPACITY_AH, rel=0.02
    )


def test_a_logger_that_drops_out_on_the_road_loses_no_capacity():
    cycler = Cycler(1.0, flat_v).rest()
    for _ in range(4):
        for level in np.arange(0.9, 0.3, -0.1):
            cycler.drive(level).rest(20).unlogged(lambda c: c.drive(c.soc - 0.025).rest(60)).rest(20)
        cycler.rest().charge().rest()
    log, soc = cycler.log()
    assert np.ptp(placed(log).soc) == pytest.approx(np.ptp(soc), abs=0.04)  # the gaps hide 0.15 of each discharge
