"""With process noise and limits that bind, the whole window is the optimum of the textbook problem."""

import casadi as ca
import numpy as np
import pytest
from textbook import Linear

import casmhe
from casmhe import Variable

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


@pytest.mark.parametrize("solver", ["rti", "ipopt"])
@pytest.mark.parametrize("huber", [None, 1.0])
@pytest.mark.parametrize("kind", KINDS)
def test_the_window_equals_a_dense_qp(kind, huber, solver):
    for seed in 2 * KINDS.index(kind) + np.arange(2):
        linear, constraints = limited(seed, kind, huber)
        assert window_error(linear, huber, solver=solver, constraints=constraints, iterations=None) < 1e-6
