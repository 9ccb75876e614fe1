"""The one NLP: single shooting from the start of the window, over the whitened distance `z` from the prior.

    minimise    |z|^2 / 2 + sum of loss(error at each sample) + |other residuals|^2 / 2
    subject to  bounds at both ends of the window, the model's margins, and the user's constraints,
    where the window starts at  mean + root z.

With process noise, each error is whitened and fed back by `gains`, which eliminates the noise variables exactly.
"""

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

from casmhe.graph.tracing import Block, Expr, Layout, Values, linearised
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.loss import FilterBank, limited, loss, trust
from casmhe.mhe.method import Mhe
from casmhe.mhe.terms import Terms
from casmhe.mhe.window import Window
from casmhe.solvers.least_squares import Problem

BARRIER = 1e6  # the paper's M


def gain_layout(lifting: Lifting) -> Layout:
    errors = lifting.errors_size
    return Layout(whiten=ca.Sparsity.lower(errors), feedback=ca.Sparsity.dense(lifting.size, errors))


class Shooting:
    """Builds the problem. Every kernel is traced twice: for values alone, and with slopes against `z`."""

    def __init__(self, lifting: Lifting, window: Window, terms: Terms, method: Mhe) -> None:
        self._lifting, self._window, self._terms, self._method = lifting, window, terms, method
        self._system = system = lifting.system
        self._filters = FilterBank(method.filters, lifting.ny)
        self._bounds = [
            (name, sign, end)
            for name, ends in system.bounds.items()
            for sign, end in zip((-1, 1), ends, strict=True)
            if np.isfinite(end)
        ]
        x = ca.SX.sym("x", lifting.nx)
        bounds = [f"{name} {'<=' if sign > 0 else '>='} {end:g}" for name, sign, end in self._bounds]
        margins = [f"{name} > 0" for name, rows in self._margins(x).items() for _ in range(rows.numel())]
        self.built_in = 2 * len(bounds) + len(margins)
        self.constraint_names = 2 * bounds + margins + terms.names(in_window=False)
        self.constraint_names += terms.names(in_window=True) * window.horizon

    def problem(self, like: Values) -> Problem:
        return Problem(
            evaluate=Block("evaluate", partial(self._roll, linear=False), like),
            linearise=Block("linearise", partial(self._roll, linear=True), like),
        )

    def _roll(self, v: Values, linear: bool) -> Values:
        kernel = self._system.kernel
        row, sample = kernel("row", self._step), kernel("sample", self._step)
        carry = kernel("begin", partial(self._begin, linear=linear))(v)
        limits = [_take_limits(carry)]
        gains = iter(ca.vertsplit(v.gains, gain_layout(self._lifting).size) if "gains" in v else [])
        shared = {name: v[name] for name in ("c", "previous", "previous_u")}
        for step in self._window.steps(v):
            if "inside" in step:
                carry |= sample(carry | step | shared | ({"gain": next(gains)} if "gains" in v else {}))
                limits.append(_take_limits(carry))
            else:
                carry |= row(carry | step | shared)
        carry |= kernel("finish", self._finish)(carry | step | shared)
        limits.insert(1, _take_limits(carry))
        result = Values(cost=carry.cost, end=carry.end, g=ca.vcat([g for g, _ in limits]))
        if not linear:
            return result
        slopes = {"g_slope": ca.hcat([slope for _, slope in limits]).T, "end_slope": carry.end_slope}
        return result | slopes | {"gradient": carry.gradient, "hessian": carry.hessian}

    def _begin(self, v: Values, linear: bool) -> Values:
        n, memory = v.z.numel(), self._filters.size
        x = _Tracked(v.mean + v.root @ v.z, v.root if linear else None)
        out = Values(s=ca.densify(self._lifting.lift(x.value)), memory=ca.SX.zeros(memory), cost=ca.sumsqr(v.z) / 2)
        if linear:
            out["s_slope"] = ca.project(self._lifting.lift(v.root), self._slope_pattern(v))
            out |= {"memory_slope": ca.SX.zeros(memory, n), "gradient": v.z}
            out["hessian"] = ca.project(ca.SX.eye(n), ca.Sparsity.lower(n))
        return out | x.map(self._outside).limits()

    def _slope_pattern(self, v: Values) -> Expr:
        """Which entries of ds/dz can ever be other than zero."""
        lifting = self._lifting
        if "gains" in v:
            return ca.Sparsity.dense(lifting.size, lifting.nx)
        step = Values(record=ca.SX.sym("record", lifting.record.size))
        _, slope = linearised(lambda s: lifting.advance(s, step), ca.SX.sym("s", lifting.size))
        reach, pattern = ca.DM.ones(slope.sparsity()), ca.DM.ones(lifting.lift(v.root).sparsity())
        for _ in range(lifting.size):
            pattern = ca.DM.ones((pattern + reach @ pattern).sparsity())
        return pattern.sparsity()

    def _step(self, v: Values) -> Values:
        lifting, huber = self._lifting, self._method.huber
        s = _Tracked(v.s, v.get("s_slope")).map(lambda s: lifting.advance(s, v))
        if "inside" not in v:
            return s.named("s")
        error = s.map(lambda s: lifting.errors(s, v))
        if "gain" in v:
            gain = gain_layout(lifting).unpack(v.gain)
            error = error.map(lambda e: gain.whiten @ e)
            s = s.plus(gain.feedback, error.map(lambda e: limited(e, huber)))
        x = s.map(lambda s: s[: lifting.nx])
        memory = _Tracked(v.memory, v.get("memory_slope"))
        size, r = self._filters.size, lifting.record.unpack(v.record)
        both = memory.stack(error).map(lambda a: self._filters.apply(a[:size, 0], a[size : size + lifting.ny]))
        terms = partial(self._terms.evaluate, u=r.u, v=v, in_window=True)
        residual = both.map(lambda a: a[size:, 0]).stack(x.map(lambda x: (r.filled > 0) * terms(x, hard=False)))
        totals = residual.priced(error.priced(v, huber), None)
        limits = x.map(
            lambda x: ca.if_else(r.filled, terms(x, hard=True), -1) if self._in_window else x[:0, 0]
        ).limits()
        return totals | limits | x.map(lifting.lift).named("s") | both.map(lambda a: a[:size, 0]).named("memory")

    @property
    def _in_window(self) -> bool:
        return bool(self._terms.names(in_window=True))

    def _finish(self, v: Values) -> Values:
        x = _Tracked(v.s, v.get("s_slope")).map(lambda s: s[: self._lifting.nx])
        u = self._lifting.record.unpack(v.record).u
        terms = partial(self._terms.evaluate, u=u, v=v, in_window=False)
        totals = x.map(partial(terms, hard=False)).priced(v, None)
        if self._method.positivity == "barrier":
            totals["cost"] += BARRIER * sum(ca.mmin(margin) < 0 for margin in self._system.margins(x.value).values())
        g = x.map(lambda x: ca.vertcat(self._outside(x), *(-m for m in self._margins(x).values()), terms(x, hard=True)))
        return totals | g.limits() | x.named("end")

    def _outside(self, x: Expr) -> Expr:
        index = self._system.names.index
        return ca.vertcat(ca.SX(0, 1), *(sign * (x[index(name)] - end) for name, sign, end in self._bounds))

    def _margins(self, x: Expr) -> dict[str, Expr]:
        return self._system.margins(x) if self._method.positivity == "constraint" else {}


def _take_limits(carry: Values) -> tuple[Expr, Expr]:
    return carry.pop("g"), carry.pop("g_slope", None)


class _Tracked:
    """A vector and, if wanted, its slope against `z`, carried along by the chain rule."""

    def __init__(self, value: Expr, slope: Expr | None) -> None:
        self.value, self.slope = value, slope

    def map(self, function: Callable[[Expr], Expr]) -> "_Tracked":
        if self.slope is None:
            return _Tracked(ca.densify(function(self.value)), None)
        value, jacobian = linearised(function, self.value)
        return _Tracked(value, jacobian @ self.slope)

    def plus(self, matrix: Expr, other: "_Tracked") -> "_Tracked":
        slope = None if self.slope is None else self.slope + matrix @ other.slope
        return _Tracked(self.value + matrix @ other.value, slope)

    def stack(self, other: "_Tracked") -> "_Tracked":
        slope = None if self.slope is None else ca.vertcat(self.slope, other.slope)
        return _Tracked(ca.vertcat(self.value, other.value), slope)

    def named(self, name: str) -> Values:
        return Values({name: self.value} | ({} if self.slope is None else {f"{name}_slope": self.slope}))

    def limits(self) -> Values:
        """As constraints. The slope is transposed, so that many of them stack without reordering."""
        return Values(g=self.value) | ({} if self.slope is None else {"g_slope": ca.densify(self.slope.T)})

    def priced(self, totals: Values, huber: float | None) -> Values:
        """Add the loss of these residuals to the cost, its gradient and its Gauss-Newton Hessian."""
        after = Values(cost=totals.cost + loss(self.value, huber))
        if self.slope is not None:
            after["gradient"] = totals.gradient + self.slope.T @ limited(self.value, huber)
            after["hessian"] = totals.hessian + ca.tril(self.slope.T @ (ca.diag(trust(self.value, huber)) @ self.slope))
        return after
