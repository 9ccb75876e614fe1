"""Comparing, looking inside, copying and saving."""

import copy
import json
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest

import casmhe
from casmhe import Observer, Variable
from tests.helpers import RICH, assert_same_rows, drive, sweep
from tests.stored import FIXTURES, HEATER, HEATER_METHOD, HEATER_ROWS

CEILING = [lambda m: m.r1_ohm * m.c1_f <= 25]


@pytest.mark.slow
def test_compare_gives_what_each_method_gives_alone(paper_log):
    log = paper_log[:700]
    methods = {(n, solver): casmhe.standard(every=n, solver=solver) for n in (10, 20) for solver in ("rti", "ipopt")}
    methods[20, "three"] = casmhe.standard(every=20, iterations=3)
    table = casmhe.compare(log, "paper-guess", methods, soc0=0.8)
    assert list(table) == ["median_ms", "p99_ms", "iterations", "soc_rmse"]
    assert list(table.index) == list(methods)
    assert table.soc_rmse[20, "rti"] == casmhe.estimate(log, "paper-guess", methods[20, "rti"], soc0=0.8).soc_rmse()
    assert list(table.iterations) == pytest.approx([1, 1, 1, 1, 3], abs=0.1)
    assert ((table.median_ms > 0) & (table.median_ms <= table.p99_ms)).all()
    no_truth = {name: log[name][:20] for name in ("time_s", "current_a", "voltage_v")}
    assert np.isnan(casmhe.compare(no_truth, "paper", {"filter": "ekf"}).soc_rmse["filter"])
    with pytest.raises(casmhe.InputError, match="dict"):
        casmhe.compare(log, "paper", ["ekf"])


@pytest.mark.parametrize("solver", sweep(["sqpmethod", "fatrop"], quick=["sqpmethod"]))
def test_another_solver_keeps_the_limit_and_finds_ipopts_optimum(paper_log, solver, capfd):
    def run(solver, **options):
        estimator = casmhe.Estimator("paper-guess", casmhe.standard(every=10, solver=solver, **options), soc0=0.8)
        return estimator.run(paper_log[:201]), estimator.iterations

    assert (run(solver, iterations=2)[1], run(solver, iterations=3)[1]) == (2, 3)
    (ours, _), (ipopts, _) = (run(name, iterations=None, constraints=CEILING) for name in (solver, "ipopt"))
    assert not ours.faults
    np.testing.assert_allclose(ours.soc, ipopts.soc, atol=1e-4)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("solver", ["rti", "ipopt", "sqpmethod"])
def test_iterations_count_the_repair(paper_log, solver):
    def first(**options):
        estimator = casmhe.Estimator("paper-guess", casmhe.standard(every=2, solver=solver, **options), soc0=0.8)
        estimator.run(paper_log[:1])
        count = estimator.iterations
        estimator.run(paper_log[1:2])
        return count, estimator.iterations

    assert first() == (1, 0)
    assert first(constraints=[lambda m: (100 * m.r0_ohm - 3) ** 2 <= 0.01])[0] > 1


@pytest.mark.parametrize("method", ["robust", "multirate", "parallel"])
def test_a_cells_window_and_covariance_end_on_its_last_estimate(method):
    log = casmhe.simulate(RICH, profile=drive(81, uneven=True), soc0=0.9)
    log["voltage_v"][78] = np.nan
    estimator = casmhe.Estimator(RICH, getattr(casmhe, method)(solver="rti"), soc0=0.8)
    result, window, covariance = estimator.run(log), estimator.window(), estimator.covariance()
    for name in ("time_s", "soc", "v1_v", "voltage_v", "r0_ohm"):
        assert window[name].iloc[-1] == pytest.approx(result[name][-1], abs=1e-9)
    rows = np.searchsorted(log["time_s"], window.time_s - 1e-6)
    np.testing.assert_allclose(window.voltage_v + window.voltage_v_residual, log["voltage_v"][rows])
    assert list(covariance) == list(covariance.index) == list(window)[1 : 1 + len(covariance)]
    assert covariance.soc["soc"] == pytest.approx(result.soc_std[-1] ** 2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-15


def test_there_is_nothing_to_see_before_a_row_and_no_window_in_an_ekf():
    with pytest.raises(casmhe.InputError, match="row first"):
        casmhe.Estimator(RICH).covariance()
    with pytest.raises(casmhe.InputError, match="use an MHE"):
        casmhe.Estimator(RICH, "ekf").window()


def pickled(estimator):
    return pickle.loads(pickle.dumps(estimator))


@pytest.mark.parametrize("twin_of", sweep([copy.copy, copy.deepcopy, pickled], quick=[copy.copy, pickled]))
@pytest.mark.parametrize("solver", ["rti", pytest.param("ipopt", marks=pytest.mark.unshared)])
def test_a_copy_carries_on_alike_and_on_its_own(paper_log, twin_of, solver):
    method = casmhe.standard(every=2, free="constants", solver=solver, constraints=CEILING)
    estimator = casmhe.Estimator("paper-guess", method, soc0=0.8)
    estimator.run(paper_log[:21])
    twin, iterations = twin_of(estimator), estimator.iterations
    ours = estimator.run(paper_log[21:40])
    assert twin.iterations == iterations
    assert_same_rows(twin.run(paper_log[21:40]).columns, ours.columns)


def part(rows, span):
    return {name: column[span] for name, column in rows.items()}


@pytest.mark.slow
def test_an_observer_goes_to_another_process():
    observer = Observer(HEATER, HEATER_METHOD)
    observer.run(part(HEATER_ROWS, slice(20)))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        theirs = pool.submit(observer.run, part(HEATER_ROWS, slice(20, None))).result()
    assert_same_rows(theirs, observer.run(part(HEATER_ROWS, slice(20, None))))


@pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
@pytest.mark.parametrize(
    "method", sweep([HEATER_METHOD, "ekf", casmhe.parallel(horizon=7, every=4, solver="rti")], quick=[HEATER_METHOD])
)
def test_an_observer_that_is_saved_and_loaded_gives_the_rows_of_one_run(tmp_path, method):
    observer, parts = Observer(HEATER, method), []
    whole = copy.copy(observer).run(HEATER_ROWS)
    for span in (slice(0), slice(23), slice(23, None)):
        parts.append(observer.run(part(HEATER_ROWS, span)))
        observer.save(tmp_path / "state.json")
        observer = Observer.load(tmp_path / "state.json", HEATER, method)
    assert_same_rows(parts[-1], whole[23:])


@pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
@pytest.mark.parametrize(("version", "tolerance"), [("1", 1e-3), ("2", 1e-3), ("2-correlated", 1e-6)])
def test_a_stored_observer_opens(version, tolerance):
    """The first two were estimated with process noise that did not pass through the dynamics."""
    observer = Observer.load(FIXTURES / f"observer-v{version}.json", HEATER, HEATER_METHOD)
    whole = Observer(HEATER, HEATER_METHOD).run(HEATER_ROWS)
    assert_same_rows(observer.run(part(HEATER_ROWS, slice(23, None))), whole[23:], tolerance)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ode": lambda m: {"T": -m.T}}, "function ode"),
        ({"measure": lambda m: {"probe": m.T[0] + 1}}, "function measure"),
        ({"parameters": {"loss": Variable(0.1, std=0.2, lower=0)}}, "loss"),
    ],
)
def test_an_observers_state_is_refused_for_another_model(change, words):
    with pytest.raises(casmhe.InputError, match=f"another model: its {words} differs"):
        Observer.load(FIXTURES / "observer-v1.json", replace(HEATER, **change), HEATER_METHOD)


def test_an_observers_state_is_refused_if_damaged_or_of_another_method_or_kind(tmp_path):
    path = FIXTURES / "observer-v1.json"
    content = json.loads(path.read_text())
    content["estimators"]["main"]["estimate"]["T_0"]["value"] += 1
    (tmp_path / "state").write_text(json.dumps(content))
    with pytest.raises(casmhe.InputError, match="damaged"):
        Observer.load(tmp_path / "state", HEATER, HEATER_METHOD)
    with pytest.raises(casmhe.InputError, match="another method"):
        Observer.load(path, HEATER, "ekf")
    with pytest.raises(casmhe.InputError, match="kind 'observer'"):
        casmhe.Estimator.load(path, "paper")
