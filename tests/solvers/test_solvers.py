from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog, nnls
from scipy.stats import ortho_group

from casmhe.graph.linalg import noisy_root, triangular_root
from casmhe.graph.records import leaves, rebuilt
from casmhe.graph.tracing import kernel
from casmhe.solvers import dense_qp
from casmhe.solvers.dense_qp import Qp, solve_qp
from casmhe.solvers.gauss_newton import Rti
from casmhe.solvers.nlp_solver import NlpSolver
from casmhe.solvers.nlpsol_plugins import PLUGINS
from casmhe.solvers.penalties import SQUARE, hard_limit
from casmhe.solvers.problem import Problem, Stage, StageModel, StageTerm
from casmhe.solvers.solutions import QP_SOLVED, Merit, Outcome, adopt

SOLVERS = ["rti", *PLUGINS]
WEIGHT = 1e4  # on the residuals, beside which |z|^2 / 2 counts for nothing


def solver(name, residual, constraint, iterations):
    """A function from a start and multipliers to the solver's answer."""
    terms = [StageTerm(SQUARE, lambda z, _: residual(z)), StageTerm(hard_limit(0), lambda z, _: constraint(z))]
    model = StageModel(lambda _, z, shift: WEIGHT * z + shift, terms, unknowns=2)
    z, shift = ca.MX.sym("z", 2), ca.MX.sym("shift")
    problem = Problem(data=shift, stages_of=lambda shift: [Stage(model=model, data=shift)], scale=ca.DM.ones(2))
    duals = ca.MX.sym("duals", constraint(z).numel())
    options = {"exact_hessian": False, "options": {}}
    chosen = Rti(iterations=iterations) if name == "rti" else NlpSolver(name, iterations=iterations, **options)
    solution = chosen.solve(problem, z / WEIGHT, duals)
    function = ca.Function("solve", [z, duals, shift], leaves(solution))

    def solve(z, duals=0):
        found = rebuilt(solution, [x.full().squeeze() for x in function(z, duals, 0)])
        duals = found.multipliers if found.multipliers.size else 0
        return SimpleNamespace(z=found.end, duals=duals, usable=found.usable, **vars(found.status))

    return solve


def rosenbrock(z):
    return ca.vertcat(3 * (z[1] - z[0] ** 2), 1 - z[0])


KNOWN = {
    "free": (rosenbrock, lambda z: z - 5, [1, 1]),
    "bound": (rosenbrock, lambda z: z[0] - 0.5, [0.5, 0.25]),
    "disc": (lambda z: z - ca.DM([3, 4]), lambda z: ca.sumsqr(z) / 16 - 1, [2.4, 3.2]),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("case", KNOWN)
def test_converges_to_the_known_answer_and_one_iteration_stays_there(name, case):
    residual, constraint, optimum = KNOWN[case]
    answer = solver(name, residual, constraint, None)([-1, 2])
    np.testing.assert_allclose(answer.z, optimum, atol=1e-6)
    again = solver(name, residual, constraint, 1)(answer.z, answer.duals)
    np.testing.assert_allclose(again.z, optimum, atol=1e-6)
    assert again.outcome == Outcome.OK


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("case", KNOWN)
def test_one_iteration_from_nearby_makes_real_progress(name, case):
    residual, constraint, optimum = KNOWN[case]
    duals = solver(name, residual, constraint, None)(optimum).duals
    start = np.array(optimum) - 0.02
    iterations = 2 if name == "fatrop" else 1  # it takes no multipliers, and spends its first on finding them
    answer = solver(name, residual, constraint, iterations)(start, duals)
    assert np.linalg.norm(answer.z - optimum) < 0.3 * np.linalg.norm(start - optimum)


@pytest.mark.parametrize("name", SOLVERS)
def test_contradicting_constraints_are_named_and_the_start_is_kept(name):
    answer = solver(name, rosenbrock, lambda z: ca.vertcat(z[0] - 1, 2 - z[0], z[1] - 9), 1)([0, 0])
    assert (answer.outcome, answer.violated_row, list(answer.z)) == (Outcome.INFEASIBLE, 2, [0, 0])


@pytest.mark.parametrize("name", SOLVERS)
def test_a_problem_that_is_not_finite_fails_without_raising(name):
    answer = solver(name, ca.log, lambda z: z - 5, 1)([-1, -1])
    assert (answer.outcome, answer.usable, list(answer.z)) == (Outcome.FAILED, 0, [-1, -1])


@pytest.mark.parametrize("last", [[2, 0, 7], [0.5, 1e-3, 7], [np.nan, 0, 7], [0.5, 0, np.inf]])
def test_a_worse_infeasible_or_non_finite_iterate_is_not_adopted(last):
    def merit(cost, violation, end):
        return Merit(end=end, cost=cost, violation=violation, broken_row=0)

    takes_last, usable, status = kernel(adopt)(merit(1, 0, 3), merit(*last), QP_SOLVED)
    assert (float(takes_last), float(usable), float(status.outcome)) == (0, 1, Outcome.REJECTED)


def qp_function(n, m):
    qp = Qp(hessian=ca.MX.sym("h", n, n), gradient=ca.MX.sym("c", n), g=ca.MX.sym("g", m), g_jac=ca.MX.sym("a", m, n))
    answer = solve_qp(qp)
    return ca.Function("qp", leaves(qp), [answer.step, *leaves(answer.failure)])


def ill_conditioned(rng, n, m, condition):
    """A feasible QP. In every other one, half the rows meet in one point."""
    turn, a = ortho_group.rvs(n, random_state=rng), rng.normal(size=(m, n))
    hessian = turn @ np.diag(np.geomspace(1, condition, n)) @ turn.T
    room = rng.random(m) * (rng.random(m) < rng.choice([0.5, 1]))
    return hessian, -hessian @ rng.normal(0, 10, n), -a @ rng.normal(size=n) - room, a


@pytest.mark.parametrize("condition", [1e6, 1e9])
def test_an_ill_conditioned_qp_meets_the_conditions_of_an_optimum(condition):
    rng, ours = np.random.default_rng(0), qp_function(14, 40)
    for _ in range(100):
        hessian, gradient, g, a = ill_conditioned(rng, 14, 40, condition)
        step, violated_row, gave_up = (each.full().ravel() for each in ours(hessian, gradient, g, a))
        slack, pull = g + a @ step, hessian @ step + gradient
        assert (violated_row, gave_up) == (0, 0)
        assert slack.max() < 1e-9
        assert nnls(a[slack > -1e-8].T, -pull)[1] < 1e-8 * np.linalg.norm(pull)


def test_a_qp_that_runs_out_of_iterations_says_so(monkeypatch):
    monkeypatch.setattr(dense_qp, "CHANGES_PER_ROW", 1)
    rng, ours, gave_up = np.random.default_rng(0), qp_function(14, 40), []
    for _ in range(30):
        hessian, gradient, g, a = ill_conditioned(rng, 14, 40, 1e6)
        step, _, flag = ours(hessian, gradient, g, a)
        gave_up.append(float(flag))
        assert gave_up[-1] or (g + a @ step.full().ravel()).max() < 1e-9
    assert set(gave_up) == {0, 1}


def test_qp_equals_daqp_and_knows_when_there_is_no_solution():
    n, m, rng = 6, 15, np.random.default_rng(0)
    ours = qp_function(n, m)
    theirs = ca.conic("daqp", "daqp", {"h": ca.Sparsity.dense(n, n), "a": ca.Sparsity.dense(m, n)})
    kinds = set()
    for _ in range(200):
        root, gradient, g, a = (
            rng.normal(size=(n, n)),
            5 * rng.normal(size=n),
            rng.normal(-0.5, 1, m),
            rng.normal(size=(m, n)),
        )
        a[1], g[1] = a[0], g[0]  # a repeated row must do no harm
        hessian = root @ root.T + 0.1 * np.eye(n)
        step, violated_row, _ = ours(hessian, gradient, g, a)
        feasible = linprog(np.zeros(n), a, -g, bounds=(None, None)).status == 0
        kinds.add(feasible)
        assert (float(violated_row) == 0) == feasible
        if feasible:
            np.testing.assert_allclose(step, theirs(h=hessian, g=gradient, a=a, uba=-g)["x"], atol=1e-6)
    assert kinds == {True, False}


@pytest.mark.parametrize("noise", [ca.Sparsity.diag(4), ca.Sparsity.dense(4, 3), ca.Sparsity(4, 4)])
def test_noisy_root_adds_the_covariances_even_with_a_zero_row(noise):
    rng, symbols = np.random.default_rng(0), (ca.SX.sym("root", 4, 4), ca.SX.sym("noise", noise))
    root, added = rng.normal(size=(4, 4)), ca.DM(noise, rng.normal(size=noise.nnz())).full()
    root[1] = added[1] = 0
    found = ca.Function("f", symbols, [noisy_root(*symbols)])(root, ca.project(added, noise)).full()
    np.testing.assert_allclose(found @ found.T, root @ root.T + added @ added.T, atol=1e-12)
    assert not np.triu(found, 1).any()


def test_triangular_root_keeps_the_product_even_with_a_zero_row():
    wide = np.random.default_rng(0).normal(size=(4, 7))
    wide[1] = 0
    symbol = ca.SX.sym("a", 4, 7)
    root = ca.Function("f", [symbol], [triangular_root(symbol)])(wide).full()
    np.testing.assert_allclose(root @ root.T, wide @ wide.T, atol=1e-12)
    assert not np.triu(root, 1).any()
