"""With process noise and limits that bind, the whole window is the optimum of the textbook problem."""

import casadi as ca
import numpy as np
import pytest

import casmhe
from casmhe import Variable
from casmhe.graph.linalg import convex_root
from casmhe.solvers import banded_qp
from tests.helpers import sweep
from tests.textbook import Linear

ROWS = 14
KINDS = ["bounds", "window", "newest", "sweep", "soft window", "soft newest", "soft sweep"]


def limited(seed, kind, huber, width=1.0):
    """A model whose free optimum breaks limits of this kind, and those limits as casmhe's constraints."""
    linear, rng = Linear.random(seed, ROWS, width=width), np.random.default_rng([seed, 1])
    linear.y[5, 0] = np.nan
    if huber:
        linear.y[8, 0] += 4 * linear.noise[0]
    free, soft = linear.optimum(huber), 0.03 if kind.startswith("soft") else None
    if kind == "bounds":
        linear.lower[0], linear.upper[0] = np.quantile(free[:, 0], [0.3, 0.8])
        linear.upper[1] = np.quantile(free[:, 1], 0.7)
        linear.guess = np.clip(linear.guess, linear.lower, linear.upper)
        return linear, []
    row, at = rng.normal(size=len(linear.a)), kind.split()[-1]
    if at == "sweep":  # along x0, on whose range the limit is tightest at one end
        linear.lower[0], linear.upper[0], at, row[0] = -50, 50, "x0", 0.001
        others = np.r_[0, row[1:]]
        level = free[-1] @ others - 0.2
        linear.limits = [(slice(-1, None), others, level - row[0] * x0, soft) for x0 in np.linspace(-50, 50, 21)]
    else:
        level = np.quantile(free @ row, 0.6) if at == "window" else free[-1] @ row - 0.2
        linear.limits = [(slice(None) if at == "window" else slice(-1, None), row, level, soft)]
    return linear, [casmhe.constraint(lambda m: ca.dot(row, linear.vector(m)) <= level, at=at, soft=soft)]


def window_error(linear, huber=None, **options):
    method = casmhe.standard(horizon=ROWS + 2, arrival="kalman", huber=huber, **options)
    observer = casmhe.Observer(linear.model(), method)
    table, window = observer.run(linear.table()), observer.window()
    # Screening may take a reading for a spike, where a limit holds the estimate away from it.
    assert "restarted" not in "+".join(table.status)
    linear.y[window.filter(like="_residual").isna().to_numpy()] = np.nan
    np.testing.assert_allclose(window[linear.names].iloc[-1], table[linear.names].iloc[-1], atol=1e-9)
    return np.abs(window[linear.names].to_numpy() - linear.optimum(huber)).max()


@pytest.mark.parametrize("solver", sweep(["rti", "ipopt", "fatrop"], quick=["rti", "ipopt"]))
@pytest.mark.parametrize("huber", sweep([None, 1.0], quick=[1.0]))
@pytest.mark.parametrize("kind", sweep(KINDS, quick=["bounds", "window", "soft sweep"]))
@pytest.mark.parametrize("draw", sweep([0, 1], quick=[0]))
def test_the_window_equals_a_dense_qp(draw, kind, huber, solver):
    linear, constraints = limited(2 * KINDS.index(kind) + draw, kind, huber)
    assert window_error(linear, huber, solver=solver, constraints=constraints, iterations=None) < 1e-6


@pytest.mark.parametrize("solver", ["rti", "ipopt", "sqpmethod", "fatrop"])
def test_one_iteration_is_enough_on_a_linear_model(solver):
    linear, constraints = limited(21, "window", None)
    assert window_error(linear, solver=solver, constraints=constraints, iterations=1) < 1e-6


@pytest.mark.parametrize("solver", ["rti", "ipopt", "fatrop"])
@pytest.mark.parametrize("noisy", [True, False])
def test_a_prior_far_wider_than_the_noise_costs_no_accuracy(solver, noisy):
    linear, _ = limited(101, "bounds", None, width=1e4 if noisy else 1e2)
    if not noisy:
        linear.drift[:], linear.noise[:] = 0, 0.5
        linear.lower[0], linear.upper[:2] = -0.3, 0.3
        linear.guess[:] = 0
    assert window_error(linear, solver=solver, iterations=None) < 1e-6


def walk(**variable):
    return casmhe.Model(
        states={"x": Variable(1, **{"std": 1, "drift": 0.1} | variable)},
        outputs={"y": 0.01},
        ode=lambda m: {"x": 0},
        measure=lambda m: {"y": m.x},
    )


@pytest.mark.parametrize("solver", ["rti", "ipopt"])
def test_a_state_with_process_noise_rests_on_its_bound_and_leaves_it_again(solver):
    rows = np.arange(90)
    truth = np.fmax(1 - rows / 25, 0) + np.fmax(rows - 60, 0) / 25
    y = truth + np.random.default_rng(0).normal(0, 0.01, 90)
    table = casmhe.Observer(walk(lower=0), casmhe.robust(solver=solver)).run({"time_s": rows, "y": y})
    assert set(table.status) == {"ok"}
    assert np.abs(table.x - truth).max() < 0.03
    assert (table.x < 1e-7).sum() > 10
    np.testing.assert_allclose(table.x_std, 0.01, rtol=0.01)  # the bound makes it no more certain


@pytest.mark.parametrize("solver", ["rti", "ipopt", "fatrop"])
def test_limits_that_contradict_each_other_are_named(solver):
    above = casmhe.constraint(lambda m: m.x >= 2, at="window", name="above")
    method = casmhe.robust(solver=solver, constraints=[above])
    table = casmhe.Observer(walk(upper=1.5), method).run({"time_s": np.arange(12), "y": np.ones(12)})
    assert set(table.status) == {"infeasible: above"}


@pytest.mark.parametrize("options", [{}, {"solver": "ipopt"}, {"arrival": "fixed"}], ids=str)
def test_an_estimate_that_is_forced_far_from_all_that_is_known_is_never_ok(options):
    method = casmhe.robust(constraints=[lambda m: m.x >= 1000], **options)
    table = casmhe.Observer(walk(), method).run({"time_s": np.arange(25), "y": np.ones(25)})
    assert table.status[0] == "implausible"
    assert "ok" not in set(table.status)


@pytest.mark.unshared
def test_a_qp_that_gives_up_shows_in_the_status(monkeypatch):
    monkeypatch.setattr(banded_qp, "LEAST_TRIALS", 1)
    monkeypatch.setattr(banded_qp, "TRIALS_PER_ROW", 0)
    table = casmhe.Observer(walk(lower=0.99)).run({"time_s": np.arange(4), "y": [1, 1, 0.97, 1]})
    assert list(table.status[:3]) == ["ok", "ok", "gave_up"]
    assert table.x.between(0.99, 1).all()


def reactor(**bounds):
    """Haseltine and Rawlings (2005): 2A -> B, seen through the total pressure."""
    return casmhe.Model(
        states={"pa": Variable(0.1, std=6, drift=0.003, **bounds), "pb": Variable(4.5, std=6, drift=0.003, **bounds)},
        outputs={"pressure": 0.1},
        ode=lambda m: {"pa": -0.32 * m.pa**2, "pb": 0.16 * m.pa**2},
        measure=lambda m: {"pressure": m.pa + m.pb},
    )


def test_on_the_reactor_the_ekf_settles_on_a_negative_pressure_and_the_mhe_does_not():
    time_s = np.arange(100) / 10
    pa = 3 / (1 + 0.96 * time_s)
    rows = {"time_s": time_s, "pressure": 2.5 + pa / 2 + np.random.default_rng(0).normal(0, 0.1, 100)}
    assert casmhe.Observer(reactor(), "ekf").run(rows).pa[30:].max() < 0
    for solver in ("rti", "ipopt"):
        method = casmhe.standard(horizon=10, arrival="kalman", solver=solver, iterations=None)
        table = casmhe.Observer(reactor(lower=0), method).run(rows)
        assert set(table.status) == {"ok"}
        assert np.abs(table.pa - pa)[30:].max() < 0.1


@pytest.mark.parametrize("solver", ["ipopt", "sqpmethod"])
def test_where_a_limit_binds_on_a_curved_model_a_solver_converges_whatever_its_own_limit(solver):
    rows = {"time_s": np.arange(8) / 4, "pressure": [4.0, 3.7, 3.5, 3.4, 3.2, 3.2, 3.1, 3.0]}
    options = {"arrival": "kalman", "constraints": [lambda m: m.pa * m.pb >= 3, lambda m: m.pa >= 1.2]}
    methods = (
        casmhe.standard(horizon=9, solver=solver, **options),
        casmhe.robust(iterations=None, huber=None, **options),
    )
    ours, converged = (casmhe.Observer(reactor(lower=0), method).run(rows)[["pa", "pb"]] for method in methods)
    np.testing.assert_allclose(ours, converged, atol=1e-6)


@pytest.mark.parametrize("solver", sweep(["rti", "ipopt", "sqpmethod", "fatrop"], quick=["rti", "ipopt", "sqpmethod"]))
@pytest.mark.parametrize(("guess", "drift"), [([0.1, 4.5], 0.03), ([1, 2], 0.03), ([1, 2], 0)])
def test_a_curved_limit_is_followed_where_the_data_says_nothing(guess, drift, solver):
    """Only the sum is read, and the disc cannot reach it, so the estimate draws near to the disc's diagonal."""
    model = casmhe.Model(
        states={"x": Variable(guess, std=6, drift=drift)},
        outputs={"y": 0.1},
        step=lambda m: {"x": m.x},
        measure=lambda m: {"y": ca.sum1(m.x)},
    )
    disc = [lambda m: ca.sumsqr(m.x) <= 7.5]
    observer = casmhe.Observer(model, casmhe.standard(horizon=8, arrival="kalman", solver=solver, constraints=disc))
    table = observer.run({"time_s": np.arange(12) / 10, "y": np.full(12, 4)})
    assert set(table.status) == {"ok"}
    np.testing.assert_allclose(table[["x_0", "x_1"]][4:], np.sqrt(7.5 / 2), atol=0.01)
    assert table.x_0_std.min() > 4
    assert observer.iterations < 20


def test_a_ceiling_that_fights_the_data_is_met_at_every_row():
    log = casmhe.simulate("paper", soc0=0.8, duration_s=300)
    ceiling = 0.9 * log["true_r0_ohm"].min()
    method = casmhe.robust(constraints=[lambda m: m.r0_ohm <= ceiling])
    result = casmhe.estimate(log[:40], "paper-guess", method, soc0=0.7)
    assert result.r0_ohm.max() == pytest.approx(ceiling, rel=2e-7)
    assert set(result.status) == {"ok"}


def test_the_convex_root_is_exact_for_a_convex_limit_and_adds_only_to_the_diagonal_of_another():
    symbol, rng = ca.SX.sym("matrix", 4, 4), np.random.default_rng(0)
    root = ca.Function("root", [symbol], [convex_root(symbol)])
    for rank in range(5):
        factor, square = rng.normal(size=(4, rank)), rng.normal(size=(4, 4))
        convex, other = factor @ factor.T, square + square.T
        np.testing.assert_allclose(root(convex) @ root(convex).T, convex, atol=1e-9)
        added = np.array(root(other) @ root(other).T) - other
        np.testing.assert_allclose(added, np.diag(np.abs(np.diag(added))), atol=1e-9)
        assert added.max() < 10 * np.abs(other).max()


def test_an_infinite_limit_is_none():
    method = casmhe.robust(constraints=[lambda m: [m.x <= np.inf, m.x >= -np.inf]])
    assert casmhe.Observer(walk(), method).step(0, {"y": 1}).status == "ok"


def test_the_nlp_has_the_noise_as_unknowns_and_the_same_optimum():
    linear, constraints = limited(3, "window", None)
    method = casmhe.standard(horizon=5, arrival="kalman", solver="rti", constraints=constraints)
    observer = casmhe.Observer(linear.model(), method)
    table, nlp = observer.run(linear.table()), observer.nlp()
    solver = ca.nlpsol("s", "ipopt", nlp.problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    at = nlp.linearise(x=solver(x0=0, p=nlp.p, ubg=0)["x"], p=nlp.p)
    np.testing.assert_allclose(at["newest"].full().ravel(), table[nlp.variables].iloc[-1], atol=1e-6)
    slope = at["newest_slope"].full()
    np.testing.assert_allclose(slope @ np.linalg.solve(at["gauss_newton"].full(), slope.T), observer.covariance())
    assert len(nlp.constraints) == at["g"].numel()
