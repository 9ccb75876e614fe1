"""Screening of a user's model, and a model that stops CasADi."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import casmhe
from casmhe import Model, Observer, Variable
from tests.helpers import sweep

CELL = Model(
    states={"soc": Variable(0.8, std=0.2), "temp": Variable(25, std=2, drift=0.05)},
    parameters={"r0": Variable(0.03, std=0.02), "heating": Variable(0, std=1e-4)},
    inputs=["i"],
    outputs={"v": 0.01, "probe": 0.05},
    step=lambda m: {"soc": m.soc - m.i * m.dt_s / 3600, "temp": m.temp + m.heating * m.dt_s},
    measure=lambda m: {"v": 3.25 + 0.05 * m.soc - m.r0 * m.i, "probe": m.temp},
)
PROFILE = {"time_s": np.arange(900.0), "i": 1.0 + np.arange(900) // 20 % 2}


def test_a_sensor_that_returns_is_judged_by_the_covariance_that_has_grown():
    for seed in range(5):
        log = casmhe.simulate(CELL, profile=PROFILE, draw=True, seed=seed)
        log.loc[200:799, "probe"] = np.nan
        log.loc[800, "probe"] += 30 * (seed == 0)
        status = Observer(CELL, "ekf").run(log).status
        assert list(status[800:803]) == ["spike" if seed == 0 else "ok", "ok", "ok"]


@pytest.mark.parametrize("method", ["robust", "ekf"])
def test_a_lasting_jump_restarts_only_what_its_output_sees(method):
    log = casmhe.simulate(CELL, profile=PROFILE, draw=True)
    undisturbed = Observer(CELL, method).run(log)
    log.loc[800:, "probe"] += 2
    table = Observer(CELL, method).run(log)
    assert list(table.status[800:805]) == ["spike"] * 3 + ["restarted", "ok"]
    assert table.temp.iloc[-1] == pytest.approx(log.true_temp.iloc[-1] + 2, abs=0.15)
    assert table.heating_std[803] == pytest.approx(1e-4)
    np.testing.assert_allclose(
        table[["soc", "soc_std", "r0_std"]], undisturbed[["soc", "soc_std", "r0_std"]], atol=2e-3
    )


def test_without_screening_every_reading_is_believed(paper_log):
    log = casmhe.simulate(CELL, profile=PROFILE, draw=True)
    log.loc[800:, "probe"] += 2
    table = Observer(CELL, casmhe.ekf(screen=False)).run(log)
    assert set(table.status) == {"ok"}
    assert table.temp[800] - table.temp[799] == pytest.approx(2 * (5**0.5 - 1) / 2, abs=0.15)  # the steady gain

    spiked = paper_log[:200].to_frame()
    spiked.loc[150, "voltage_v"] += 0.6
    assert [casmhe.estimate(spiked, "paper", casmhe.ekf(screen=each)).status[150] for each in (True, False)] == [
        "spike",
        "ok",
    ]


@pytest.mark.parametrize("compiled", sweep([False, True], quick=[False]))
def test_a_row_at_which_an_assertion_fails_is_marked_and_the_run_goes_on(request, compiled):
    if compiled:
        request.getfixturevalue("compiler")
    i = ca.MX.sym("i")
    checked = ca.Function("checked", [i], [i.attachAssert(i < 100, "too much current")], {"never_inline": True})
    model = replace(CELL, measure=lambda m: CELL.measure(m) | {"v": 3.25 + 0.05 * m.soc - m.r0 * checked(m.i)})
    log = casmhe.simulate(CELL, profile=PROFILE, duration_s=10)
    log.loc[[4, 5], "i"] = 1000
    table, observer = Observer(model, "ekf").run(log), Observer(model, "ekf")
    assert list(table.status) == ["ok"] * 4 + ["failed"] * 2 + ["ok"] * 4
    assert [observer.step(row.time_s, row).status for _, row in log.iterrows()] == list(table.status)
    assert table.soc[5] == table.soc[3]
    np.testing.assert_allclose(table.soc[6:], Observer(CELL, "ekf").run(log.drop([4, 5])).soc[4:])
