"""The arrival cost: a prior `mean` and a `root` of its covariance for the start of the window.

`start` is the latest estimate of that state, and so the next solve's warm start.
"""

from typing import Any

import casadi as ca

from casmhe.graph.linalg import inverse_root, triangular_root
from casmhe.graph.tracing import Body, Expr, Values, clip, linearised
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.loss import limited, trust
from casmhe.mhe.problem import gain_layout

FLOOR = 1e-7  # of the initial standard deviation, added at each step so that the root stays invertible


def _sweep(lifting: Lifting, name: str, body: Body, carry: Values, steps: list[Values]) -> list[Values]:
    """Apply `body` to each record in turn; returns the carry after each sample."""
    row, sample = (lifting.system.kernel(f"{name}_{kind}", body) for kind in ("row", "sample"))
    history = []
    for step in steps:
        carry = carry | (sample if "inside" in step else row)(carry | step)
        if "inside" in step:
            history.append(carry)
    return history


class Fixed:
    """The paper's: a fixed weight on the previous estimate. Until a sample has left, the prior is the first guess.

    A sample is used by 1 / `share` solves, so the weight is that many times the one of a settled estimate.
    """

    def __init__(self, lifting: Lifting, share: float, weight: float) -> None:
        self._lifting, self._share, self._weight = lifting, share, weight
        n = lifting.nx
        self.fields: dict[str, Any] = {"mean": n, "root": ca.Sparsity.diag(n), "start": n, "full": 1, "doubt": 1}

    def opened(self, v: Values) -> Values:
        return Values(mean=v.now, start=v.seed, root=ca.diag(ca.sqrt(v.variance)), full=0, doubt=0)

    def leave(self, v: Values) -> Values:
        lifting = self._lifting

        def move(w: Values) -> Values:
            return Values(start=lifting.system.clip(lifting.advance(lifting.lift(w.start), w)[: lifting.nx]))

        start = _sweep(lifting, "move", move, Values(start=v.start, c=v.c), lifting.steps(v.node))[-1].start
        return Values(start=start, full=1)

    def prepare(self, v: Values, steps: list[Values]) -> Values:
        system = self._lifting.system

        def centre(w: Values) -> Values:
            variance = system.steady_std**2 / self._weight + system.blind_rate**2 * w.doubt
            root = ca.if_else(w.full, ca.sqrt(self._share * variance), ca.diag(w.root))
            mean = ca.if_else(w.full, w.start, w.mean)
            return Values(mean=mean, root=ca.diag(root), doubt=w.doubt * (1 - self._share))

        return system.kernel("centre", centre)(v)

    def information(self, v: Values, hessian: Expr) -> Expr:
        """The Hessian with the prior counted once, from which the error bar comes."""
        return hessian - ca.DM.eye(self._lifting.nx) * (v.full * (1 - self._share))


class Kalman:
    """Folds each sample into the prior once, as it leaves, by a square-root Kalman update (Kuehl et al. 2011)."""

    def __init__(self, lifting: Lifting, huber: float | None) -> None:
        self._lifting, self._huber = lifting, huber
        self.fields: dict[str, Any] = {"mean": lifting.nx, "root": ca.Sparsity.lower(lifting.nx), "start": lifting.nx}

    def opened(self, v: Values) -> Values:
        return Values(mean=v.now, start=v.seed, root=ca.diag(ca.sqrt(v.variance)))

    def leave(self, v: Values) -> Values:
        """Fold in `v.node`, linearised about `v.start`."""
        n, extra = self._lifting.nx, self._lifting.size - self._lifting.nx
        carry = Values({name: ca.vertcat(v[name], ca.DM.zeros(extra)) for name in ("mean", "start")}, c=v.c)
        carry["root"] = ca.project(ca.diagcat(v.root, ca.DM(extra, extra)), ca.Sparsity.lower(n + extra))
        carry = _sweep(self._lifting, "fold", self._fold, carry, self._lifting.steps(v.node))[-1]
        return Values(mean=carry.mean[:n], start=carry.start[:n], root=carry.root[:n, :n])

    def _fold(self, v: Values) -> Values:
        lifting, system = self._lifting, self._lifting.system
        start, slope = linearised(lambda s: lifting.advance(s, v), v.start)
        mean = start + slope @ (v.mean - v.start)
        noise = lifting.drift(v.start, v) + lifting.lift((FLOOR * system.initial_std) ** 2)
        root = triangular_root(ca.horzcat(slope @ v.root, ca.diag(ca.sqrt(noise))))
        if "inside" not in v:
            return Values(mean=mean, root=root, start=start)

        error, slope = linearised(lambda s: lifting.errors(s, v), start)
        k, weight = error.numel(), ca.diag(ca.sqrt(trust(error, self._huber)))
        top = ca.horzcat(ca.SX.eye(k), -weight @ slope @ root)
        after = triangular_root(ca.vertcat(top, ca.horzcat(ca.SX(lifting.size, k), root)))
        mean += after[k:, :k] @ ca.solve(after[:k, :k], weight @ (error + slope @ (mean - start)))
        mean, root = mean[: lifting.nx], after[k : k + lifting.nx, k : k + lifting.nx]
        for name, ends in system.bounds.items():
            # The likeliest point within the bound, so that a state which sits on it does not wind up beyond it.
            i = system.names.index(name)
            mean += root @ root[i, :].T * (clip(mean[i], *ends) - mean[i]) / ca.sumsqr(root[i, :])
        root = ca.diagcat(root, ca.SX(lifting.size - lifting.nx, lifting.size - lifting.nx))
        return Values(mean=lifting.lift(mean), root=root, start=lifting.lift(system.clip(start[: lifting.nx])))

    def prepare(self, v: Values, steps: list[Values]) -> Values:
        """The gains of a Kalman filter that knows the window's start, and the variance `unexplained` by that start."""
        lifting = self._lifting
        s = ca.vertcat(v.start, ca.DM.zeros(lifting.size - lifting.nx))
        carry = Values(s=s, covariance=ca.MX.zeros(ca.Sparsity.lower(lifting.size)), c=v.c)
        history = _sweep(lifting, "gain", self._gain, carry, steps)
        unexplained = ca.diag(history[-1].covariance)[: lifting.nx]
        return Values(gains=ca.vcat([carry.gain for carry in history]), unexplained=unexplained)

    def _gain(self, v: Values) -> Values:
        lifting = self._lifting
        s, slope = linearised(lambda s: lifting.advance(s, v), v.s)
        covariance = ca.tril(slope @ ca.tril2symm(v.covariance) @ slope.T) + ca.diag(lifting.drift(v.s, v))
        if "inside" not in v:
            return Values(s=s, covariance=covariance)
        error, slope = linearised(lambda s: lifting.errors(s, v), s)
        cross = ca.tril2symm(covariance) @ slope.T
        whiten = inverse_root(slope @ cross + ca.SX.eye(error.numel()))
        feedback, error = -cross @ whiten.T, whiten @ error
        covariance -= ca.tril(feedback @ ca.diag(trust(error, self._huber)) @ feedback.T)
        n, extra = lifting.nx, lifting.size - lifting.nx
        return Values(
            s=lifting.lift((s + feedback @ limited(error, self._huber))[:n]),
            covariance=ca.diagcat(covariance[:n, :n], ca.SX(extra, extra)),
            gain=gain_layout(lifting).pack(Values(whiten=whiten, feedback=feedback)),
        )

    def information(self, v: Values, hessian: Expr) -> Expr:
        return hessian
