from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

import casmhe
from casmhe.cell.curves import Spline
from casmhe.cell.elements.hysteresis import Hysteresis
from casmhe.cell.paper_model import CubicDynamics
from casmhe.graph.tracing import Constants
from tests.helpers import RICH, SIMPLE, drive, flat, profile, sweep

PLAYING = replace(RICH, hysteresis=replace(RICH.hysteresis, law="play", rate=100))
TIME_S = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.01, 5, 200)])


def voltage(cell, current_a=2.0, soc0=1.0, **more):
    return casmhe.simulate(cell, profile=profile(TIME_S, current_a, **more), noise_v=0, soc0=soc0)["voltage_v"]


def test_step_response_equals_the_closed_form_on_uneven_stamps():
    expected = 3.2 + (1 - TIME_S / 3600) - 2 * 0.03 - 2 * 0.02 * (1 - np.exp(-TIME_S / 30))
    np.testing.assert_allclose(voltage(SIMPLE), expected, atol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_hysteresis_follows_the_direction_of_the_charge(sign):
    cell = replace(SIMPLE, hysteresis=Hysteresis(half_width_v=flat(0.02), rate=30))
    shift = voltage(cell, 2 * sign, 0.5) - voltage(SIMPLE, 2 * sign, 0.5)
    np.testing.assert_allclose(shift, -sign * 0.02 * (1 - np.exp(-30 * TIME_S / 3600)), atol=1e-12)


def test_under_play_a_pulse_of_charge_is_undone_by_as_much_discharge():
    cell = replace(SIMPLE, hysteresis=Hysteresis(half_width_v=flat(0.02), rate=30, law="play"))
    load = profile(np.arange(401), np.r_[0, np.full(300, 2), np.full(50, -2), np.full(50, 2)])
    with_it, without = (casmhe.simulate(each, profile=load, soc0=0.5, noise_v=0) for each in (cell, SIMPLE))
    side = (with_it["voltage_v"] - without["voltage_v"]) / 0.02
    np.testing.assert_allclose(side[[60, 300, 350, 400]], [-0.5, -1, -1 + 30 * 50 / 3600, -1], atol=1e-9)


def test_cold_raises_the_resistance_by_the_arrhenius_factor():
    cell = replace(SIMPLE, r0_activation_k=2000)
    drop = voltage(cell) - voltage(cell, temperature_c=0.0)
    np.testing.assert_allclose(drop, 0.06 * (np.exp(2000 * (1 / 273.15 - 1 / 298.15)) - 1))


@pytest.mark.parametrize(("flows", "drawn_as"), [("up_to_row", [0, 7.2, 7.2]), ("until_next_row", [0, 0, 14.4])])
def test_a_rows_current_flows_before_or_after_it(flows, drawn_as):
    log = casmhe.simulate(replace(SIMPLE, current_flows=flows), profile=profile([0, 1, 3], np.array([0, 7.2, 0])))
    np.testing.assert_allclose(7200 * (1 - log["true_soc"]), drawn_as, atol=1e-9)


def test_the_papers_test_ends_near_30_percent(paper_log):
    assert len(paper_log) == 10_000
    assert paper_log["true_soc"][-1] == pytest.approx(0.30, abs=0.01)
    assert np.std(paper_log["voltage_v"] - casmhe.simulate("paper", noise_v=0)["voltage_v"]) == pytest.approx(
        0.05, 0.03
    )


def test_a_simulation_ends_when_the_cell_is_empty():
    with pytest.warns(casmhe.CasmheWarning, match="empty"):
        assert casmhe.simulate("paper", soc0=0.05)["true_soc"].min() > -0.01


def test_spline_equals_scipys_inside_and_is_straight_outside():
    knots, values, slopes = (0, 0.1, 0.6, 1), (3, 3.4, 3.8, 4.2), (5, 1, 0.7, 1.5)
    spline, constants, z = Spline(knots, values, slopes), Constants(), ca.SX.sym("z")
    symbolic = spline.symbolic(constants)(z)
    soc = np.linspace(-0.2, 1.2, 141)
    expected = CubicHermiteSpline(knots, values, slopes)(np.clip(soc, 0, 1))
    expected += 5 * np.minimum(soc, 0) + 1.5 * np.maximum(soc - 1, 0)
    np.testing.assert_allclose(spline(soc), expected)
    function = ca.Function("f", [z, constants.symbols], [symbolic])
    np.testing.assert_allclose(function(soc[None], constants.values).full().ravel(), expected)


@pytest.mark.parametrize(
    "cell", sweep([RICH, PLAYING, casmhe.load_cell("paper")], quick=[PLAYING]), ids=["rich", "play", "paper"]
)
@pytest.mark.parametrize("uneven", sweep([False, True], quick=[True]))
def test_condensed_gaps_end_in_the_state_that_every_row_leads_to(cell, uneven):
    log = casmhe.simulate(cell, profile=drive(900, uneven=uneven), noise_v=0, soc0=0.95)
    predicted = []
    for lifting in ("exact", "condensed"):
        estimator = casmhe.Estimator(cell, casmhe.multirate(solver="rti", lifting=lifting), soc0=0.95)
        estimator.run(log[:450])
        nlp = estimator.nlp()
        predicted.append(nlp.linearise(x=0, p=nlp.p)["newest"].full().ravel())
    np.testing.assert_allclose(predicted[0], predicted[1], atol=2e-4)


def test_margins_admit_the_papers_r1_and_refuse_a_curve_that_dips_below_zero():
    dynamics = CubicDynamics(casmhe.load_cell("paper"), "all")
    filed = dynamics.constants.evaluate(dynamics.nominal)
    assert float(ca.mmin(dynamics.margins(ca.DM(np.r_[filed, 0.5, 0]))["r1_ohm"])) > 0
    dipping = np.r_[np.ones(4), [1, -0.4, -0.4, 1], np.ones(4), 0.5, 0]
    assert float(ca.mmin(dynamics.margins(ca.DM(dipping))["r1_ohm"])) < 0
