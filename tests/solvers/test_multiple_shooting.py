"""Multiple shooting, as CasADi's solvers get it. Newton steps would hide its faults, so some tests skip them."""

import subprocess
import sys
from functools import cache

import casadi as ca
import numpy as np
import pytest

import casmhe
from casmhe.solvers.nlp_formulation import lifted, over_all_stages
from casmhe.solvers.nlpsol_plugins import PLUGINS, SolverFactory
from casmhe.solvers.penalties import SOFT_LIMIT, SQUARE, hard_limit
from casmhe.solvers.problem import Problem, Stage, StageModel, StageTerm
from tests.helpers import sweep

A = np.array([[0.9, 0.3, 0], [-0.2, 1, 0.1], [0, 0, 0]])  # the last state forgets all
GAIN = np.array([[0.2, 0], [0.1, 0], [0.3, 0]])  # of rank one
C, TURN = np.array([1.0, -0.5, 0.3]), np.array([[1, 0, 0.2], [0, 0.8, 0], [0.1, 0, 1]])
READINGS = [0.5, 1.2, 1.6, 0.9, 1.5]


def chain(data):
    """Each sample has a stage with noise and then one without, and their limits are ranked against their order."""
    start = StageModel(lambda _, z, __: 2 * z, [StageTerm(hard_limit(1), lambda x, _: -x[1] - 0.1)], unknowns=3)
    terms = [
        StageTerm(SQUARE, lambda x, y: (y - ca.dot(C, x)) / 0.1),
        StageTerm(hard_limit(2), lambda x, _: x[0] - 0.9),
        StageTerm(SOFT_LIMIT, lambda x, _: (x[2] - 0.1) / 0.05),
    ]
    noisy = StageModel(lambda x, w, _: A @ x + GAIN @ w, terms, unknowns=2)
    plain = StageModel(lambda x, _, __: TURN @ x, [StageTerm(hard_limit(0), lambda x, _: -x[1] - 0.4)])

    def stages_of(readings):
        later = (Stage(model=model, data=y) for y in ca.vertsplit(readings) for model in (noisy, plain))
        return [Stage(model=start, data=readings[0]), *later]

    return Problem(data=data, stages_of=stages_of, scale=ca.DM([2, 0.5, 3]))


@cache
def dense_optimum():
    """The same problem as one dense QP: its unknowns, and its limits' multipliers by rank."""
    qp = ca.Opti("conic")
    z, slacks = qp.variable(3 + 2 * len(READINGS)), qp.variable(len(READINGS))
    x, cost = 2 * z[:3], ca.sumsqr(z) + ca.sumsqr(slacks)
    ranks = [[], [-x[1] - 0.1], []]
    for k, y in enumerate(READINGS):
        x = A @ x + GAIN @ z[3 + 2 * k : 5 + 2 * k]
        cost += ((y - ca.dot(C, x)) / 0.1) ** 2
        qp.subject_to(x[2] - 0.1 <= 0.05 * slacks[k])
        ranks[2].append(x[0] - 0.9)
        x = TURN @ x
        ranks[0].append(-x[1] - 0.4)
    limits = ca.vcat([row for rows in ranks for row in rows]) <= 0
    qp.subject_to(limits)
    qp.minimize(cost / 2)
    qp.solver("daqp", {"daqp": {"primal_tol": 1e-11}})
    found = qp.solve()
    return found.value(z), found.value(qp.dual(limits))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", PLUGINS)
def test_a_solver_alone_finds_the_optimum_and_the_multipliers_of_a_dense_qp(name, exact):
    z, multipliers = dense_optimum()
    assert (multipliers > 0.1).sum() >= 2
    readings = ca.MX.sym("readings", len(READINGS))
    problem = chain(readings)
    program = over_all_stages(problem)
    factory = SolverFactory(name, program, exact_hessian=exact, ipopt_options={})
    start = lifted(ca.MX.zeros(z.size), problem), program.parameters(problem), ca.MX.ones(multipliers.size)
    x, found = ca.Function("solve", [readings], factory.call(factory.solver(100), *start))(READINGS)
    np.testing.assert_allclose(x.full()[program.z_entries, 0], z, atol=1e-6)
    np.testing.assert_allclose(found.full().ravel(), multipliers, atol=1e-4)


def test_fatrop_is_told_of_a_node_for_each_noise_and_no_term_of_the_cost_joins_two():
    program = over_all_stages(chain(ca.MX.sym("readings", len(READINGS))))
    options = PLUGINS["fatrop"].structure(program.structure)
    assert [options[key] for key in ("N", "nx", "nu", "ng")] == [5, [3] * 6, [2] * 5 + [0], [1] + [2] * 5]
    rows, columns = np.array(ca.hessian(program.cost, program.x)[0].sparsity().get_triplet())
    assert (rows // 5 == columns // 5).all()


@pytest.mark.unshared
def test_ipopt_reaches_the_tolerance_of_every_repair(monkeypatch):
    made, make = [], SolverFactory.solver
    monkeypatch.setattr(SolverFactory, "solver", lambda *a, **k: made.append(make(*a, **k)) or made[-1])
    log = casmhe.simulate("paper", soc0=0.8, duration_s=40)
    method = casmhe.robust(solver="ipopt", hypotheses=False, constraints=[lambda m: m.soc >= 0.95])
    estimator = casmhe.Estimator("paper-guess", method, soc0=0.7)
    for row in zip(log["time_s"], log["current_a"], log["voltage_v"], strict=True):
        estimator.step(*row)
        assert made[-1].stats(1)["return_status"] == "Solve_Succeeded"


CELLS = {
    "filters and gaps": {"every": 3, "filters": casmhe.filtered().filters},
    "exact lifting": {"every": 3, "lifting": "exact"},
}


@pytest.mark.parametrize("case", sweep(list(CELLS), quick=["filters and gaps"]))
def test_on_a_cell_fatrop_agrees_with_newton_steps_and_is_silent(case, capfd):
    log = casmhe.simulate("paper", soc0=0.8, duration_s=24)
    limits = [lambda m: m.soc >= 0.9, casmhe.constraint(lambda m: m.soc <= 0.89, at="window", soft=0.01)]
    options = {"horizon": 5, "iterations": None, "hypotheses": False, "constraints": limits} | CELLS[case]
    ours, newtons = (
        casmhe.estimate(log, "paper-guess", casmhe.robust(solver=solver, **options), soc0=0.9)
        for solver in ("fatrop", "rti")
    )
    assert list(ours.status) == list(newtons.status)
    assert ours.soc[ours.status == "ok"].min() == pytest.approx(0.9, abs=1e-7)
    np.testing.assert_allclose(ours.r0_ohm, newtons.r0_ohm, rtol=1e-6)
    assert capfd.readouterr().out == ""


STEEP = """
import casadi as ca, casmhe
for std, step, limit in [
    (1e-3, lambda m: {"x": 1e6 * m.x, "b": 1e6 * m.b}, lambda m: ca.fabs(m.x) + m.b <= 0),
    (1e5, lambda m: {"x": 1e6 * m.x, "b": 1 / m.b}, lambda m: m.x**2 + m.b <= 2),
    (1e4, lambda m: {"x": ca.exp(5 * m.x), "b": m.b}, lambda m: m.x + m.b <= 2),
]:
    states = {"x": casmhe.Variable(1, std=std, drift=1e-3), "b": casmhe.Variable(0, std=1)}
    model = casmhe.Model(states=states, outputs={"y": 1e-4}, step=step, measure=lambda m: {"y": m.x + m.b})
    limits = [casmhe.constraint(limit, at="window")]
    method = casmhe.standard(horizon=6, arrival="kalman", solver="fatrop", iterations=3, constraints=limits)
    casmhe.Observer(model, method).run({"time_s": range(8), "y": [1, 1.1, 0.9, 1, 1.2, 1, 0.8, 1]})
"""


@pytest.mark.slow
def test_fatrop_ends_on_a_model_that_is_too_steep_for_it():
    """In a process of its own, since nothing else stops a solver that hangs."""
    assert subprocess.run([sys.executable, "-c", STEEP], capture_output=True, timeout=120, check=True).stdout == b""
