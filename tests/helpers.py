"""Cells, loads and checks that several test files use."""

import numpy as np
import pytest

import casmhe
from casmhe.cell.curves import Polynomial
from casmhe.cell.elements.hysteresis import Hysteresis
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.parameters import Noise


def sweep(cases, quick):
    """The cases of a test. Only those in `quick` run in `make test`; the others are its soak."""
    assert all(case in cases for case in quick)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]


def flat(value):
    return Polynomial((value,))


SIMPLE = casmhe.Cell(
    capacity_ah=2.0,
    ocv_v=Polynomial((3.2, 1.0)),
    r0_ohm=flat(0.03),
    pairs=(Pair(r_ohm=flat(0.02), c_f=flat(1500.0)),),
    noise=Noise(voltage_v=0.002),
)
RICH = casmhe.Cell(
    capacity_ah=3.0,
    ocv_v=Polynomial((3.2, 1.6, -1.6, 1.0)),
    r0_ohm=Polynomial((0.03, -0.01)),
    r0_activation_k=1500.0,
    pairs=(
        Pair(r_ohm=flat(0.01), tau_s=4.0, activation_k=3000.0),
        Pair(r_ohm=Polynomial((0.02, -0.008)), tau_s=90.0, activation_k=4000.0),
    ),
    hysteresis=Hysteresis(half_width_v=flat(0.01), rate=20.0),
    noise=Noise(voltage_v=0.002, load_share=0.02, slow_v=0.002),
)


def profile(time_s, current_a, **more):
    time_s = np.asarray(time_s, dtype=float)
    columns = {"time_s": time_s, "current_a": current_a, "voltage_v": 3.7, **more}
    return casmhe.Log({name: column + np.zeros_like(time_s) for name, column in columns.items()})


def drive(rows, *, seed=0, mean_a=1.5, uneven=False, **more):
    """Random steps of current, each held for a few rows."""
    rng = np.random.default_rng(seed)
    current_a = np.repeat(rng.normal(mean_a, 2.5, rows), rng.integers(1, 15, rows))[:rows]
    current_a[:10] = np.abs(current_a[:10])
    current_a[0] = 0
    steps_s = rng.uniform(0.1, 2.5, rows) if uneven else np.ones(rows)
    return profile(np.cumsum(steps_s) - steps_s[0], current_a, **more)


def changed(log, **columns):
    return casmhe.Log(log.columns | columns, log.name)


def assert_physical(result):
    for name, column in result.columns.items():
        assert name == "status" or np.isfinite(column).all(), name
    assert np.all((result.soc >= 0) & (result.soc <= 1))
    for name in ("soc_std", "r0_ohm", "r1_ohm", "c1_f"):
        assert np.all(result[name] > 0), name


def assert_same_rows(a, b, tolerance=0.0):
    for name in a:
        if name == "status":
            assert list(a[name]) == list(b[name])
        elif name != "solve_ms":
            np.testing.assert_allclose(a[name], b[name], rtol=tolerance, atol=tolerance, err_msg=name)
