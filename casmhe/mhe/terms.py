"""Constraints and costs from the user, written on a model's named quantities."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from casmhe.errors import InputError
from casmhe.graph.tracing import Expr, Values
from casmhe.mhe.system import System

Rule: TypeAlias = Callable[[Any], Any]
SWEEP_POINTS = 21


@dataclass(frozen=True)
class Term:
    rule: Rule
    at: str = "newest"
    soft: float | None = None
    name: str | None = None


def constraint(rule: Rule, *, at: str = "newest", soft: float | None = None, name: str | None = None) -> Term:
    """An inequality such as `lambda m: m.r1_ohm * m.c1_f <= 200`, or a list of them.

    `at` is "newest", "window" (every sample), or a bounded state such as "soc" (21 points across its range).
    A `soft` constraint may be broken: a violation of that size costs as much as one standard deviation of misfit.
    """
    if soft is not None and not 0 < soft < math.inf:
        raise InputError(f"soft is {soft}; give a positive size of violation, or None for a hard constraint")
    return Term(rule, at, soft, name)


def cost(rule: Rule, *, at: str = "newest") -> Term:
    """A residual such as `lambda m: (m.r0_ohm - 0.015) / 0.001`, half of whose square is added to the cost."""
    return Term(rule, at)


@dataclass(frozen=True)
class _Traced:
    name: str
    at: str
    hard: bool
    function: Any  # (quantities, previous quantities) -> g or residual


class Terms:
    """The user's terms, traced for one system. `skip` drops those that depend on the given constants."""

    def __init__(
        self, system: System, constraints: Sequence[Term | Rule], costs: Sequence[Term | Rule], skip: Expr = None
    ) -> None:
        self._system = system
        self._terms: list[_Traced] = []
        if not (constraints or costs):
            return
        x, u = ca.SX.sym("x", len(system.names)), ca.SX.sym("u", len(system.inputs))
        self._names = list(system.quantities(x, u))
        given = [(term, f"constraint {i}", True) for i, term in enumerate(constraints, 1)]
        given += [(term, f"cost {i}", False) for i, term in enumerate(costs, 1)]
        if skip is not None:  # a sweep over a held parameter is not this half's either
            given = [g for g in given if getattr(g[0], "at", "") not in set(self._names) - set(system.names)]
        traced = [self._trace(*entry) for entry in given]
        previous = Values(previous=x, previous_u=u)
        self._terms = [t for t in traced if skip is None or not ca.depends_on(self._value(t, x, u, previous), skip)]

    def describe(self) -> list[str]:
        """Each term by its values at fixed points, which unlike its printed form no version of CasADi changes."""
        if not self._terms:
            return []
        points = 0.5 + np.sin(np.arange(2 * len(self._names))).reshape(2, -1) / 4
        values = [[term.function(*(sign * points)).elements() for sign in (1, -1e3, 1e3)] for term in self._terms]
        return [
            f"{'hard' if term.hard else 'soft'} at {term.at}: " + " ".join(f"{x:.10g}" for x in np.ravel(numbers))
            for term, numbers in zip(self._terms, values, strict=True)
        ]

    def evaluate(self, x: Expr, u: Expr, v: Values, *, in_window: bool, hard: bool) -> Expr:
        """The hard constraints, or the residuals, that apply at each sample, or that apply once."""
        return ca.vertcat(ca.SX(0, 1), *(self._value(term, x, u, v) for term in self._select(in_window, hard)))

    def names(self, *, in_window: bool) -> list[str]:
        """One for each row of the hard constraints."""
        terms = self._select(in_window, True)
        return [t.name for t in terms for _ in range(t.function.nnz_out(0) * len(self._sweep(t)))]

    def _select(self, in_window: bool, hard: bool) -> list[_Traced]:
        return [term for term in self._terms if (term.at == "window") == in_window and term.hard == hard]

    def _sweep(self, term: _Traced) -> list[float | None]:
        bounds = self._system.bounds.get(term.at)
        return [None] if bounds is None else list(np.linspace(*bounds, SWEEP_POINTS))

    def _value(self, term: _Traced, x: Expr, u: Expr, v: Values) -> Expr:
        def read(x: Expr, u: Expr, level: float | None) -> Expr:
            if level is not None:
                x = ca.SX(x)
                x[self._system.names.index(term.at)] = level
            return ca.vcat(list(self._system.quantities(x, u).values()))

        return ca.vcat([term.function(read(x, u, z), read(v.previous, v.previous_u, z)) for z in self._sweep(term)])

    def _trace(self, given: Term | Rule, label: str, inequality: bool) -> _Traced:
        term = given if isinstance(given, Term) else Term(given)
        places = ["newest", "window", *(k for k, ends in self._system.bounds.items() if np.isfinite(ends).all())]
        if term.at not in places:
            raise InputError(f"{label} has at={term.at!r}; use one of {', '.join(places)}")
        now, before = (Values({name: ca.SX.sym(prefix + name) for name in self._names}) for prefix in ("", "previous."))
        try:
            result = term.rule(now | {"previous": before})
            parts = ca.vertsplit(ca.SX(ca.vcat(list(result)) if isinstance(result, list | tuple) else result))
        except AttributeError as error:
            raise InputError(f"{label} reads {error}, which is unknown; use {', '.join(self._names)}") from None
        except Exception as error:
            advice = "use casadi's functions, and write a < x < b as [a <= x, x <= b]"
            raise InputError(f"{label} cannot be traced ({str(error).splitlines()[0]}); {advice}") from error
        rows = parts
        if inequality:
            pairs = [pair for part in parts for pair in _sides(part, label)]
            rows = [ca.fmax(a - b, 0) / term.soft if term.soft else (a - b) / _scale(a, b) for a, b in pairs]
        elif any(part.op() in (ca.OP_LE, ca.OP_LT) for part in parts):
            raise InputError(f"{label} is a comparison; give a residual, or pass it in constraints")
        text = " and ".join(str(part).replace(",", ";") for part in parts)
        if re.search(r"\bnan\b", text):
            raise InputError(f"{label} holds a NaN; use casadi's functions, not math's")
        if term.at == "window" and ca.depends_on(ca.vcat(rows), ca.vcat(list(before.values()))):
            raise InputError(f"{label} reads m.previous, the estimate at the previous row; use at='newest' for it")
        inputs = [ca.vcat(list(symbols.values())) for symbols in (now, before)]
        function = ca.Function("term", inputs, [ca.densify(ca.vcat(rows))])
        hard = inequality and term.soft is None
        return _Traced(term.name or f"{label} {text}", term.at, hard, function)


def _sides(comparison: Expr, label: str) -> list[tuple[Expr, Expr]]:
    """Pairs (a, b) that mean a <= b. An absolute value becomes two smooth constraints."""
    if comparison.op() == ca.OP_AND:
        return _sides(comparison.dep(0), label) + _sides(comparison.dep(1), label)
    if comparison.op() not in (ca.OP_LE, ca.OP_LT):
        raise InputError(f"{label} is not an inequality on the estimate; write it with <= or >=")
    a, b = comparison.dep(0), comparison.dep(1)
    return [(a.dep(0), b), (-a.dep(0), b)] if a.op() == ca.OP_FABS else [(a, b)]


def _scale(*sides: Expr) -> float:
    return next((abs(float(side)) for side in sides if side.is_constant() and float(side)), 1.0)
