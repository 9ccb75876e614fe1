import math

import casadi as ca
import numpy as np
import pytest

import casmhe
from tests.helpers import assert_physical, changed, sweep

SOC_GRID = np.linspace(0, 1, 21)
on_both_solvers = pytest.mark.parametrize("solver", ["rti", "ipopt"])
on_rti_first = pytest.mark.parametrize("solver", sweep(["rti", "ipopt"], quick=["rti"]))


def run(log, solver, *constraints, **options):
    method = casmhe.standard(every=3, solver=solver, constraints=constraints, **options)
    estimator = casmhe.Estimator("paper-guess", method, soc0=0.8)
    result = estimator.run(log[:151])
    assert_physical(result)
    return result.to_frame().query("solve_ms > 0"), estimator


def binds(free, held, limit):
    assert np.max(free) > 1.02 * limit
    assert limit * (1 - 1e-3) < np.max(held) <= limit * (1 + 1e-6)


@on_both_solvers
@pytest.mark.parametrize(
    ("quantity", "limit"),
    [(lambda m: m.r0_ohm, 0.012), (lambda m: m.r1_ohm * m.c1_f, 25), (lambda m: m.soc**0.5 / m.c1_f, 9e-4)],
    ids=["bound", "time constant", "nonlinear"],
)
def test_a_constraint_at_the_newest_sample_binds(paper_log, solver, quantity, limit):
    free, held = run(paper_log, solver)[0], run(paper_log, solver, lambda m: quantity(m) <= limit)[0]
    binds(quantity(free), quantity(held), limit)
    assert set(held.status) <= {"ok", "rejected"}


@on_rti_first
def test_a_range_is_a_list(paper_log, solver):
    held = run(paper_log, solver, lambda m: [m.r1_ohm * m.c1_f >= 50, m.r1_ohm * m.c1_f <= 52])[0]
    assert (held.r1_ohm * held.c1_f).between(50 - 1e-4, 52 + 1e-4).all()


@on_rti_first
def test_a_limit_on_change_binds(paper_log, solver):
    def steps(*constraints):
        method = casmhe.standard(solver=solver, constraints=constraints)
        return np.abs(np.diff(casmhe.estimate(paper_log[:80], "paper-guess", method, soc0=0.8).soc, prepend=0.8))

    binds(steps(), steps(lambda m: ca.fabs(m.soc - m.previous.soc) <= 0.002), 0.002)


@on_rti_first
def test_a_constraint_across_the_window_binds_at_an_old_sample(paper_log, solver):
    def oldest_soc(at):
        held = run(paper_log, solver, casmhe.constraint(lambda m: m.soc <= 0.95, at=at))[0]
        return held.soc.iloc[-1] + paper_log["true_soc"][63] - paper_log["true_soc"][150]

    assert oldest_soc("newest") > 0.952
    assert oldest_soc("window") == pytest.approx(0.95, abs=1e-3)
    assert oldest_soc("window") <= 0.95 + 1e-6


@on_rti_first
def test_a_constraint_across_soc_binds_far_from_the_present_soc(paper_log, solver):
    def r0_curve(at):
        nlp = run(paper_log, solver, casmhe.constraint(lambda m: m.r0_ohm <= 0.017, at=at))[1].nlp()
        b, z = nlp.linearise(x=nlp.x0, p=nlp.p)["newest"].full().ravel(), SOC_GRID
        mean_ohm = casmhe.load_cell("paper-guess").r0_ohm(np.linspace(0, 1, 100_001)).mean()
        return mean_ohm * (b[0] * (1 - z) ** 3 + 3 * b[1] * z * (1 - z) ** 2 + 3 * b[2] * z**2 * (1 - z) + b[3] * z**3)

    binds(r0_curve("newest"), r0_curve("soc"), 0.017 * 1.00001)


@on_rti_first
def test_a_soft_constraint_gives_way_in_proportion(paper_log, solver):
    def r0(soft):
        return run(paper_log, solver, casmhe.constraint(lambda m: m.r0_ohm <= 0.008, soft=soft))[0].r0_ohm.iloc[-1]

    assert 0.008 < r0(1e-4) < 0.0081 < r0(3e-3) < r0(1.0)


@on_both_solvers
def test_a_cost_pulls(paper_log, solver):
    pulled = run(paper_log, solver, costs=[lambda m: (m.r0_ohm - 0.02) / 1e-5])[0]
    assert pulled.r0_ohm.iloc[-1] == pytest.approx(0.02, rel=1e-3)


@on_both_solvers
def test_an_infeasible_set_is_named_and_the_run_goes_on(paper_log, solver):
    held = run(paper_log, solver, lambda m: m.c1_f >= 10, casmhe.constraint(lambda m: m.soc >= 1.5, name="overfull"))[0]
    assert set(held.status) == {"infeasible: overfull"}
    unnamed = run(paper_log, solver, lambda m: m.r0_ohm <= -1)[0]
    assert unnamed.status.iloc[-1].startswith("infeasible: constraint 1") and "r0_ohm" in unnamed.status.iloc[-1]


@on_both_solvers
@pytest.mark.parametrize(
    "rule", [lambda m: (m.soc - 0.5) ** 2 <= -0.01, lambda m: ca.log(m.soc - 2) >= 0], ids=["curved", "NaN"]
)
def test_a_curved_or_undefined_constraint_that_cannot_be_met_is_named(paper_log, solver, rule):
    method = casmhe.standard(solver=solver, constraints=[casmhe.constraint(rule, name="mine")])
    assert set(casmhe.estimate(paper_log[:4], "paper", method, soc0=0.8).status) == {"infeasible: mine"}


@on_rti_first
def test_a_constraint_on_parameters_goes_to_the_slow_half(paper_log, solver):
    method = casmhe.parallel(solver=solver, constraints=[lambda m: m.r0_ohm <= 0.01])
    result = casmhe.estimate(paper_log[:201], "paper-guess", method, soc0=0.8)
    assert not result.faults
    assert result.r0_ohm[-1] == pytest.approx(0.01, rel=0.05)


@on_rti_first
@pytest.mark.parametrize(("positivity", "stays"), [("constraint", True), ("barrier", True), ("none", False)])
def test_resistance_stays_positive_when_the_data_pulls_it_negative(paper_log, solver, positivity, stays):
    log = changed(paper_log, voltage_v=paper_log["voltage_v"] + 0.05 * paper_log["current_a"])[:400]
    method = casmhe.standard(every=3, solver=solver, positivity=positivity, arrival_weight=0.01)
    assert (casmhe.estimate(log, "paper", method, soc0=1).r0_ohm.min() > 0) == stays


@on_both_solvers
@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda m: m.r7_ohm <= 1, "r7_ohm.*r0_ohm"),
        (lambda m: m.soc, "not an inequality"),
        (lambda m: m.soc == 1, "not an inequality"),
        (lambda m: 0 <= m.soc <= 1, r"\[a <= x"),
        (lambda m: math.exp(m.soc) <= m.voltage_v, "math's"),
        (casmhe.constraint(lambda m: m.soc <= m.previous.soc, at="window"), "at='newest'"),
        (casmhe.constraint(lambda m: m.soc <= 1, at="oldest"), "newest, window, soc"),
    ],
)
def test_a_bad_constraint_gets_advice(solver, rule, words):
    with pytest.raises(casmhe.InputError, match=words):
        casmhe.Estimator("paper", casmhe.standard(solver=solver, constraints=[rule]))
