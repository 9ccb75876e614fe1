"""Constrained Gauss-Newton steps with a line search: the real-time iteration, all of which can be compiled."""

import casadi as ca

from casmhe.graph.tracing import Values, loop
from casmhe.solvers.least_squares import FEASIBLE, Problem, adopt, point, violation
from casmhe.solvers.qp import solve_qp

UNLIMITED = 100  # steps allowed when the caller asks for convergence
REPAIRS = 8  # steps allowed past the limit, while a curved constraint is still violated
HALVINGS = 8


def solve_rti(problem: Problem, v: Values, *, iterations: int | None) -> Values:
    """Improve `v.z`. Returns what `adopt` does, with `iterations` and the last `hessian` and `end_slope`."""
    wanted = iterations or UNLIMITED

    def iterate(v: Values) -> Values:
        model = problem.linearise(v)
        qp = solve_qp(model)
        here = point(v.z, model)
        penalty = 1 + 2 * qp.pressure
        merit = model.cost + penalty * violation(model.g)

        def shorten(w: Values) -> Values:
            z = w.z + w.fraction * w.step
            trial = point(z, problem.evaluate(w | {"z": z}))
            better = trial[0] + w.penalty * trial[1] <= w.merit * (1 + 1e-13)
            more = ca.logic_not(better) * (w.fraction > 0.5**HALVINGS)
            return Values(last=ca.if_else(better, trial, w.last), moved=better, fraction=w.fraction / 2, searching=more)

        search = v | {"step": qp.step, "penalty": penalty, "merit": merit, "last": here, "moved": 0, "fraction": 1}
        found = loop("search", shorten, search | {"searching": qp.culprit == 0}, flag="searching", limit=HALVINGS + 1)
        count = v.iterations + 1
        unfinished = (count < wanted) * (ca.norm_inf(qp.step) > 1e-9)
        unrepaired = (count < wanted + REPAIRS) * (found.last[1] > FEASIBLE)
        return Values(
            z=found.last[2 : 2 + size],
            first=ca.if_else(v.iterations, v.first, here),
            last=found.last,
            culprit=qp.culprit,
            iterations=count,
            iterating=found.moved * ca.logic_or(unfinished, unrepaired),
            hessian=model.hessian,
            end_slope=model.end_slope,
        )

    size, shapes = v.z.numel(), problem.linearise(v)
    blank = ca.DM.zeros(point(v.z, shapes).numel())
    v = v | {"first": blank, "last": blank, "culprit": 0, "iterations": 0, "iterating": 1}
    v = v | {name: ca.DM.zeros(shapes[name].sparsity()) for name in ("hessian", "end_slope")}
    done = loop("gauss_newton", iterate, v, flag="iterating", limit=wanted + REPAIRS)
    curvature = {name: done[name] for name in ("iterations", "hessian", "end_slope")}
    return adopt(done.first, done.last, done.culprit, size) | curvature
