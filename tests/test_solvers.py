from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from casmhe.graph.linalg import triangular_root
from casmhe.graph.records import leaves, rebuilt
from casmhe.graph.tracing import kernel
from casmhe.solvers.ipopt import Ipopt
from casmhe.solvers.iterates import Iterate, adopt
from casmhe.solvers.least_squares import Evaluation, Linearisation, Outcome, Problem
from casmhe.solvers.qp import Qp, solve_qp
from casmhe.solvers.rti import Rti

SOLVERS = ["rti", "ipopt"]


def solver(name, residual, constraint, iterations):
    """A function from a start and multipliers to the solver's answer."""

    def evaluate(z, shift):
        return Evaluation(cost=ca.sumsqr(residual(z + shift)) / 2, g=constraint(z + shift), end=z + shift)

    def linearise(z, shift):
        r, value = residual(z + shift), evaluate(z, shift)
        slope, g_slope = (ca.densify(ca.jacobian(each, z)) for each in (r, value.g))
        hessian = ca.tril(slope.T @ slope)
        return Linearisation(
            value=value, gradient=slope.T @ r, hessian=hessian, g_slope=g_slope, end_slope=ca.SX.eye(2)
        )

    z, shift = ca.MX.sym("z", 2), ca.MX.sym("shift")
    duals = ca.MX.sym("duals", constraint(z).numel())
    chosen = (
        Rti(iterations=iterations) if name == "rti" else Ipopt(iterations=iterations, exact_hessian=False, options={})
    )
    solution = chosen.solve(Problem(data=shift, evaluate=kernel(evaluate), linearise=kernel(linearise)), z, duals)
    function = ca.Function("solve", [z, duals, shift], leaves(solution))

    def solve(z, duals=0):
        found = rebuilt(solution, [x.full().squeeze() for x in function(z, duals, 0)])
        return SimpleNamespace(z=found.z, duals=found.multipliers, usable=found.usable, **vars(found.verdict))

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
    answer = solver(name, residual, constraint, 1)(start, duals)
    assert np.linalg.norm(answer.z - optimum) < 0.3 * np.linalg.norm(start - optimum)


@pytest.mark.parametrize("name", SOLVERS)
def test_contradicting_constraints_are_named_and_the_start_is_kept(name):
    answer = solver(name, rosenbrock, lambda z: ca.vertcat(z[0] - 1, 2 - z[0], z[1] - 9), 1)([0, 0])
    assert (answer.outcome, answer.culprit, list(answer.z)) == (Outcome.INFEASIBLE, 2, [0, 0])


@pytest.mark.parametrize("name", SOLVERS)
def test_a_problem_that_is_not_finite_fails_without_raising(name):
    answer = solver(name, ca.log, lambda z: z - 5, 1)([-1, -1])
    assert (answer.outcome, answer.usable, list(answer.z)) == (Outcome.FAILED, 0, [-1, -1])


@pytest.mark.parametrize("last", [[2, 0, 7, 7], [0.5, 1e-3, 7, 7], [np.nan, 0, 7, 7], [0.5, 0, np.inf, 7]])
def test_a_worse_infeasible_or_non_finite_iterate_is_not_adopted(last):
    def iterate(cost, violation, z, end):
        return Iterate(z=z, end=end, cost=cost, violation=violation, broken_row=0)

    chosen = kernel(adopt)(iterate(1, 0, 3, 3), iterate(*last), 0)
    assert (float(chosen.z), float(chosen.outcome)) == (3, Outcome.REJECTED)


def test_qp_equals_daqp_and_knows_when_there_is_no_solution():
    n, m, rng = 6, 15, np.random.default_rng(0)
    qp = Qp(hessian=ca.MX.sym("h", n, n), gradient=ca.MX.sym("c", n), g=ca.MX.sym("g", m), g_slope=ca.MX.sym("a", m, n))
    answer = solve_qp(qp)
    ours = ca.Function("qp", leaves(qp), [answer.step, answer.contradicting_row])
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
        step, culprit = ours(hessian, gradient, g, a)
        feasible = linprog(np.zeros(n), a, -g, bounds=(None, None)).status == 0
        kinds.add(feasible)
        assert (float(culprit) == 0) == feasible
        if feasible:
            np.testing.assert_allclose(step, theirs(h=hessian, g=gradient, a=a, uba=-g)["x"], atol=1e-6)
    assert kinds == {True, False}


def test_triangular_root_keeps_the_product_even_with_a_zero_row():
    wide = np.random.default_rng(0).normal(size=(4, 7))
    wide[1] = 0
    symbol = ca.SX.sym("a", 4, 7)
    root = ca.Function("f", [symbol], [triangular_root(symbol)])(wide).full()
    np.testing.assert_allclose(root @ root.T, wide @ wide.T, atol=1e-12)
    assert not np.triu(root, 1).any()
