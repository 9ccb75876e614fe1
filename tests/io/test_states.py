"""State files outlive the code that wrote them, and damaged ones are refused."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe.cell.health_model import HealthDynamics
from casmhe.io import cells
from casmhe.io.state_quantities import Uncertain
from casmhe.io.states import load_state, save_state
from casmhe.methods import variants
from tests.helpers import assert_physical, assert_same_rows
from tests.stored import CELL, CUT, FIXTURES, METHODS, SOC0, log_of, string_log_of

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")


@pytest.fixture(scope="module")
def log():
    return log_of(CELL)


@pytest.fixture
def saved(log, tmp_path):
    """A file, and the estimator that saved it. The cell's file states too much capacity."""
    estimator = casmhe.Estimator(replace(casmhe.load_cell(CELL), capacity_ah=3.3), soc0=SOC0)
    result = estimator.run(log[:90])
    estimator.save(tmp_path / "state.json")
    return tmp_path / "state.json", estimator, result


STORED = [*((1, name) for name in METHODS), (2, "constrained"), (2, "halves"), (3, "constrained")]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_stored_state_carries_on_as_an_unbroken_run_does(log, version, name):
    """With no warning, so with its window. The rows before the cut were weighed as its own release did."""
    estimator = casmhe.Estimator.load(FIXTURES / f"state-v{version}-{name}.json", CELL, METHODS[name])
    later, whole = estimator.run(log[CUT:]), casmhe.estimate(log, CELL, METHODS[name], soc0=SOC0)
    assert list(later.status) == list(whole.status[CUT:])
    np.testing.assert_allclose(later.soc, whole.soc[CUT:], atol=1e-3)
    np.testing.assert_allclose(later.r0_ohm, whole.r0_ohm[CUT:], rtol=0.02)


@pytest.mark.parametrize("version", [4, 5])
def test_a_stored_state_of_a_pack_keeps_its_layout_its_cells_and_its_recent_load(version):
    log, limits = string_log_of(CELL), {"min_voltage_v": 3.0, "max_voltage_v": 4.2}
    later = casmhe.Estimator.load(FIXTURES / f"state-v{version}-string.json", CELL).run(log[CUT:], limits=limits)
    whole = casmhe.estimate(log, CELL, pack="4s2p", limits=limits)
    for name in ("soc", "soc_min", "capacity_ah", "discharge_a", "energy_wh"):
        np.testing.assert_allclose(later[name], whole[name][CUT:], rtol=0.01, err_msg=name)
    assert [alarm[:10] for alarm in later.cells.alarm] == ["", "", "low charge", ""]
    assert float(later.cells.alarm[2].split()[-2]) < log["time_s"][CUT]


def test_an_earlier_state_is_of_one_cell_and_has_limits_at_once(log):
    estimator = casmhe.Estimator.load(FIXTURES / "state-v3-constrained.json", CELL, METHODS["constrained"])
    unbroken, limits = (
        casmhe.Estimator(CELL, METHODS["constrained"], soc0=SOC0),
        {"min_voltage_v": 3, "max_voltage_v": 5},
    )
    unbroken.run(log[:CUT])
    assert estimator.limits(**limits).discharge_a == pytest.approx(unbroken.limits(**limits).discharge_a, rel=0.05)
    with pytest.raises(casmhe.InputError, match="the pack is 1s1p"):
        estimator.step(200.0, 1.0, 7.6, cells_v=[3.8, 3.8])


def test_migrating_the_model_of_health_keeps_the_window_and_the_correlations(tmp_path):
    path = FIXTURES / "state-v2-constrained.json"
    casmhe.Estimator.load(path, CELL, METHODS["constrained"]).save(tmp_path / "state")
    old, new = (json.loads(each.read_text())["estimators"]["main"] for each in (path, tmp_path / "state"))
    for name in set(old["estimate"]) - {"r0_wobble_factor"}:
        assert new["estimate"][name] == pytest.approx(old["estimate"][name], rel=1e-9), name
    assert new["memory"]["window"]["rows"]["voltage_v"] == old["memory"]["window"]["rows"]["voltage_v"]

    def covariance(snapshot):
        root = snapshot["memory"]["prior"]["root"]
        rows = np.array([root[name] for name in ("capacity", "soc", "ohmic", "v2_v")])
        return rows @ rows.T

    np.testing.assert_allclose(covariance(new), covariance(old), atol=1e-14)


def test_a_version_1_state_of_a_renamed_method_opens(log, tmp_path):
    content = json.loads((FIXTURES / "state-v1-ekf.json").read_text())
    content["settings"]["method"] = "mine"
    (tmp_path / "state").write_text(json.dumps(content))
    renamed = casmhe.Estimator.load(tmp_path / "state", CELL, replace(METHODS["ekf"], name="mine"))
    named = casmhe.Estimator.load(FIXTURES / "state-v1-ekf.json", CELL, METHODS["ekf"])
    assert_same_rows(renamed.run(log[CUT:]).columns, named.run(log[CUT:]).columns)


def test_the_file_says_in_physical_terms_what_the_result_does(saved):
    path, _, result = saved
    estimate = json.loads(path.read_text())["estimators"]["main"]["estimate"]
    for name in ("soc", "capacity_ah", "offset_a", "v1_v", "hysteresis", "model_error_v", "ocv_error_v"):
        assert estimate[name]["value"] == pytest.approx(result[name][-1], rel=1e-12)
    assert estimate["soc"]["std"] == pytest.approx(result.soc_std[-1])
    assert estimate["capacity_ah"]["std"] == pytest.approx(result.capacity_std_ah[-1])


def of_another_model(snapshot):
    estimate = {name: x for name, x in snapshot.estimate.items() if name != "offset_a"}
    memory = copy.deepcopy(snapshot.memory)
    del memory["belief"]["mean"]["offset"]
    return replace(snapshot, estimate=estimate | {"swelling_m": Uncertain(1e-4, 1e-5)}, memory=memory)


def of_another_window(snapshot):
    memory = copy.deepcopy(snapshot.memory)
    memory["window"]["rows"]["samples_ago"][0] = 40
    return replace(snapshot, memory=memory)


@pytest.mark.parametrize("change", [of_another_model, of_another_window, lambda snapshot: snapshot])
def test_another_releases_state_goes_on_from_its_estimate(saved, log, change):
    """In the last case only the capacity tells: its variable has the old name, and so must have another meaning."""
    path, estimator, _ = saved
    state = load_state(path)
    main = state.estimators["main"]
    main = replace(main, estimate=main.estimate | {"capacity_ah": Uncertain(3.0, 0.02)})
    save_state(path, replace(state, estimators={"main": change(main)}))
    with pytest.warns(casmhe.CasmheWarning, match="empty window"):
        casmhe.Estimator.load(path, estimator.cell).save(path)
    result = casmhe.Estimator.load(path, estimator.cell).run(log[90:])
    assert_physical(result)
    assert "restarted" not in result.faults
    np.testing.assert_allclose(result.capacity_ah, 3.0, rtol=0.002)
    np.testing.assert_allclose(result.soc, estimator.run(log[90:]).soc, atol=0.005)


def test_a_default_may_change_but_a_choice_may_not(saved, log, monkeypatch):
    path, estimator, before = saved
    monkeypatch.setitem(variants.DEFAULTS, "huber", 3.0)
    with pytest.warns(casmhe.CasmheWarning, match="empty window"):
        after = casmhe.Estimator.load(path, estimator.cell).run(log[90:91])
    assert after.soc[0] == pytest.approx(before.soc[-1], abs=0.002)
    with pytest.raises(casmhe.InputError, match=r"huber is 2\.0, not 4"):
        casmhe.Estimator.load(path, estimator.cell, casmhe.robust(huber=4))


@pytest.mark.unshared
def test_a_constraint_is_still_told_apart_after_the_model_has_gained_a_quantity(monkeypatch):
    quantities = HealthDynamics.quantities
    monkeypatch.setattr(HealthDynamics, "quantities", lambda self, x, u: {"new": x[0]} | quantities(self, x, u))
    path, method = FIXTURES / "state-v1-constrained.json", METHODS["constrained"]
    casmhe.Estimator.load(path, CELL, method)
    with pytest.raises(casmhe.InputError, match="terms"):
        casmhe.Estimator.load(path, CELL, replace(method, constraints=[lambda m: m.capacity_ah <= 2.98]))


@pytest.mark.parametrize("version", [1, 3])
def test_a_state_keeps_its_built_in_cell_when_that_is_fitted_anew(tmp_path, monkeypatch, version):
    log, path = log_of("lg-hg2"), FIXTURES / "state-v1-built-in.json"
    if version == 1:
        estimator = casmhe.Estimator.load(path, load_state(path).cell)
    else:
        estimator = casmhe.Estimator("lg-hg2", soc0=SOC0)
        estimator.run(log[:CUT])
        estimator.save(path := tmp_path / "state.json")
    anew = replace(estimator.cell, capacity_ah=2.7, pairs=estimator.cell.pairs[:2])
    casmhe.save_cell(anew, tmp_path / "lg-hg2.json")
    shipped = cells._shipped() | {"lg-hg2": tmp_path / "lg-hg2.json"}
    monkeypatch.setattr(cells, "_shipped", lambda: shipped)

    for part in (log[CUT:130], log[130:]):  # the second from a state that was saved after the new fit
        with pytest.warns(casmhe.CasmheWarning, match="fitted anew"):
            later = casmhe.Estimator.load(path, "lg-hg2")
        assert_same_rows(later.run(part).columns, estimator.run(part).columns, 1e-6)
        later.save(path := tmp_path / "later.json")
    with pytest.raises(casmhe.InputError, match="another cell"):
        casmhe.Estimator.load(path, "panasonic-18650pf")


def nulled(nest):
    if isinstance(nest, dict):
        return {key: nulled(item) for key, item in nest.items()}
    return [nulled(item) for item in nest] if isinstance(nest, list) else None


def damages(named):
    """Each entry in turn, however deep: gone, all null, and cut short."""
    for key, item in named.items():
        yield {name: other for name, other in named.items() if name != key}
        if nulled(item) != item:
            yield named | {key: nulled(item)}
        if isinstance(item, list) and item:
            yield named | {key: item[:-1]}
        if isinstance(item, dict):
            yield from (named | {key: broken} for broken in damages(item))


@pytest.mark.parametrize(
    ("name", "part"), [("v1-robust", "state"), ("v1-halves", "state"), ("v2-halves", "estimators")]
)
def test_damage_anywhere_in_the_estimate_is_refused(tmp_path, name, part):
    content = json.loads((FIXTURES / f"state-{name}.json").read_text())
    everything = nulled(content) | {"kind": "state", "format_version": content["format_version"]}
    for broken in (everything, *(content | {part: each} for each in (nulled(content[part]), *damages(content[part])))):
        (tmp_path / "state").write_text(json.dumps(broken))
        with pytest.raises(casmhe.InputError, match="damaged"):
            load_state(tmp_path / "state")


def test_a_changed_digit_is_refused_but_another_spelling_is_not(saved):
    path, estimator, _ = saved
    content = json.loads(path.read_text())
    path.write_text(json.dumps(content, sort_keys=True).replace(".0,", ","), encoding="utf-16")
    casmhe.Estimator.load(path, estimator.cell)
    for part, key in ((content["estimators"]["main"]["estimate"]["soc"], "value"), (content["cell"], "capacity_ah")):
        right, part[key] = part[key], part[key] - 0.1
        path.write_text(json.dumps(content))
        with pytest.raises(casmhe.InputError, match="damaged"):
            casmhe.Estimator.load(path, estimator.cell)
        part[key] = right


def test_a_prior_that_a_failed_solve_has_spoilt_is_saved_and_starts_anew(saved, log):
    path, estimator, _ = saved
    estimator._engine.runner.state[estimator._engine.step.state.positions(lambda state: state.memory.prior)] = np.nan
    rest = log[next(row + 1 for row in range(90, 100) if "failed" in estimator.run(log[row : row + 1]).faults) :]
    estimator.save(path)
    result = casmhe.Estimator.load(path, estimator.cell).run(rest)
    assert result.status[0] == "restarted"
    assert_same_rows(result.columns, estimator.run(rest).columns)
