"""Each shortcut of an element against its own equations, and the errors that an element's author gets."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import casmhe
from casmhe.cell.circuit import Circuit
from casmhe.cell.condensed_lifting import CurrentCondenser
from casmhe.cell.curves import Polynomial, Spline
from casmhe.cell.elements.base import KINDS, is_built_in, offers
from casmhe.cell.elements.depletion import Depletion
from casmhe.cell.elements.history import History
from casmhe.cell.parameters import elements_of
from casmhe.fitting.element_runs import ElementRun, Rows
from casmhe.graph.expressions import stacked
from casmhe.graph.tracing import Constants
from casmhe.mhe.system import Interval
from tests.helpers import RICH, SIMPLE, drive

SLOPED = Polynomial((0.012, -0.005))
PLAYING = replace(RICH, hysteresis=replace(RICH.hysteresis, half_width_v=SLOPED, law="play", rate=100))
DEPLETING = replace(PLAYING, elements=(Depletion(tau_s=100),))


@pytest.mark.parametrize("shortcut", ["regressor", "across_gap"])
def test_the_tests_below_cover_every_element_of_ours_that_has_a_shortcut(shortcut):
    ours = {kind for kind in KINDS.values() if is_built_in(kind) and shortcut in vars(kind)}
    assert ours == {type(each) for each in elements_of(DEPLETING) if offers(each, shortcut)}


@pytest.mark.parametrize("element", elements_of(PLAYING), ids=lambda element: type(element).__name__)
def test_a_regressor_gives_the_voltage_of_its_elements_own_equations(element):
    load = drive(700, mean_a=0.5, uneven=True)
    dt_s, current_a = np.diff(load["time_s"], prepend=0), load["current_a"]
    soc = 0.8 - np.cumsum(current_a * dt_s) / 3600 / RICH.capacity_ah
    temperature_c, kept = 10 + 15 * np.sin(load["time_s"] / 200), np.arange(3, 700, 7)
    seen = {"current_a": current_a, "temperature_c": temperature_c}
    run = ElementRun(element, RICH.ocv_v, RICH.capacity_ah, RICH.reference_c)
    states = run.states(Rows(dt_s=dt_s, soc=np.r_[soc[0], soc[:-1]], starts=np.eye(700)[0], **seen))
    expected_v = run.voltage(Rows(soc=soc, **seen), states).voltage_v[kept]

    history = History(dt_s=dt_s, soc=soc, flowed_a=current_a, reference_c=RICH.reference_c, kept=kept, **seen)
    coefficients = getattr(element, next(iter(element.parameters))).coefficients
    columns = element.regressor(history, lambda soc: np.vander(soc, len(coefficients), increasing=True))
    assert np.ptp(expected_v) > 0.005
    np.testing.assert_allclose(columns @ coefficients, expected_v, atol=1e-10)


@pytest.mark.parametrize("cell", [RICH, PLAYING, DEPLETING], ids=["lag", "play", "depletion"])
def test_the_closed_form_of_a_gap_ends_where_its_rows_lead(cell):
    constants, load = Constants(), drive(40, uneven=True)
    circuit = Circuit(cell, constants)
    condenser, steps_s = CurrentCondenser(circuit.hysteresis_after), np.diff(load["time_s"])
    start = stepped = circuit.state({"soc": 0.7, "v1_v": 0.01, "v2_v": -0.02, "hysteresis": 0.6})
    gap = None
    for dt_s, current_a in zip(steps_s, load["current_a"][1:], strict=True):
        row = Interval(duration_s=dt_s, drive=ca.DM([current_a, 10]))
        stepped, row = circuit.advance(stepped, row, circuit.nominal), replace(row, ripple=condenser.of_row(row))
        if gap:
            duration_s = gap.duration_s + dt_s
            mean = (gap.drive * gap.duration_s + row.drive * dt_s) / duration_s
            row = Interval(duration_s=duration_s, drive=mean, ripple=condenser.joined(gap, row, mean))
        gap = row
    ends = (stepped, circuit.advance(start, gap, circuit.nominal))
    by_rows, at_once = (constants.evaluate(stacked(x.soc, *x.others)) for x in ends)
    np.testing.assert_allclose(at_once[[0, 3]], by_rows[[0, 3]], atol=1e-9)
    np.testing.assert_allclose(at_once[1:3], by_rows[1:3], atol=2e-4)
    np.testing.assert_allclose(at_once[4:], by_rows[4:], rtol=2e-3)


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
@pytest.mark.parametrize("curve", [RICH.ocv_v, Spline((0, 0.3, 1), (3, 3.6, 4.2), (4, 1, 1.5))])
def test_a_curve_takes_symbols_entry_by_entry_and_has_a_slope(curve, symbols):
    soc, points = symbols.sym("soc", 3), np.array([0.1, 0.55, 1.1])
    values, slopes = ca.Function("f", [soc], [curve(soc), ca.diag(ca.jacobian(curve(soc), soc))])(points)
    np.testing.assert_allclose(values.full().ravel(), curve(points))
    np.testing.assert_allclose(slopes.full().ravel(), (curve(points + 1e-6) - curve(points - 1e-6)) / 2e-6, rtol=1e-6)


def with_element(**members):
    members = (
        {"lag": casmhe.State(unit="V"), "tau_s": casmhe.Parameter(20.0, unit="s")}
        | {"voltage_v": lambda self, cell: -self.lag}
        | members
    )
    members = {name: member for name, member in members.items() if member}
    return replace(SIMPLE, elements=[type("Faulty", (casmhe.Element,), members)()])


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"step": lambda self, cell, dt_s: {"lag": math.exp(-dt_s / self.tau_s) * self.lag}}, "not math's"),
        ({"step": lambda self, cell, dt_s: {"lag": dt_s if cell.current_a > 0 else 0}}, "casadi.if_else"),
        ({"step": lambda self, cell, dt_s: {"gal": self.lag}}, "moves 'gal', which it does not declare"),
        ({"step": lambda self, cell, dt_s: {"lag": self.lag + cell.current_a}}, "even if no time passes"),
        ({"step": lambda self, cell, dt_s: self.lag}, "step returns .*; return a dict"),
        ({"voltage_v": lambda self, cell: cell.voltage}, r"voltage_v fails at line \d+ .*no attribute 'voltage'"),
        ({"voltage_v": lambda self, cell: None}, "voltage_v returns None; return one number"),
        ({"voltage_v": None, "voltage": lambda self, cell: 0}, "does nothing"),
        ({"voltage_v": lambda self, cell: cell.current_a / ca.sqrt(1 - cell.soc)}, "no value or no slope at SOC 1,"),
        ({"voltage_v": lambda self, cell: ca.sqrt(ca.fabs(cell.current_a))}, "no value or no slope at .*, 0 A"),
        ({"capacity": casmhe.State(unit="Ah", std=1)}, "cannot call a state or a column 'capacity'"),
        ({"Lag": casmhe.State(unit="V")}, "lower case"),
        ({"step": casmhe.Parameter(1.0, unit="s")}, "cannot declare step"),
        ({"tau_s": casmhe.Parameter(5.0, unit="s", lower=10)}, "tau_s of Faulty must lie from 10 to 500 s"),
        ({}, "does not move the state lag, so its prior is unknown"),
    ],
)
def test_a_slip_in_an_element_gets_a_clear_error(members, message):
    with pytest.raises(casmhe.InputError, match=message):
        casmhe.Estimator(with_element(**members), "ekf")


def test_a_class_in_place_of_an_element_gets_a_clear_error():
    with pytest.raises(casmhe.InputError, match="give a list of instances"):
        replace(SIMPLE, elements=[casmhe.Element])


def test_a_simulation_keeps_a_state_within_its_bounds():
    def step(self, cell, dt_s):
        return {"lag": self.lag + 1e-3 * cell.current_a * dt_s}

    cell = with_element(lag=casmhe.State(unit="V", upper=0.005), step=step)
    assert casmhe.simulate(cell, duration_s=20)["true_lag"].max() == 0.005
