"""Constraints and costs from the user, written on a model's named quantities."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Function, Scalar, Vector, stacked
from casmhe.mhe.system import Dynamics, Named, Point

Rule: TypeAlias = Callable[[Any], object]
Kind: TypeAlias = Literal["hard", "soft", "cost"]
SWEEP_POINTS = 21  # across a bounded state's range, 5 % apart
PROBE_SCALES = (1, -1e3, 1e3)  # far to both sides too, since a soft constraint is flat wherever it holds


@dataclass(frozen=True)
class Term:
    rule: Rule
    at: str = "newest"
    soft: float | None = None
    name: str | None = None


def constraint(rule: Rule, *, at: str = "newest", soft: float | None = None, name: str | None = None) -> Term:
    """Make an inequality on the estimate, for a method's `constraints`.

    Args:
        rule: A function such as `lambda m: m.r1_ohm * m.c1_f <= 200`, which may also return a list. `m` has the model's
            quantities by the names and in the units of a result's columns, and its inputs. `m.previous` has the same at
            the previous row.
        at: Where it applies: 'newest' (the newest sample), 'window' (every sample), or a state with two bounds such as
            'soc' (21 points across its range). Default 'newest'.
        soft: Lets it be broken: a violation of this size, in the unit of the inequality, costs as much as one standard
            deviation of misfit. Default None, for a hard constraint.
        name: What `status` calls it. Default None, for its number and its expression.
    """
    if soft is not None and not 0 < soft < math.inf:
        raise InputError(f"soft is {soft}; give a positive size of violation, or None for a hard constraint")
    return Term(rule, at, soft, name)


def cost(rule: Rule, *, at: str = "newest") -> Term:
    """Make a residual, half of whose square is added to the cost, for a method's `costs`.

    Args:
        rule: A function such as `lambda m: (m.r0_ohm - 0.015) / 0.001`, scaled so that 1 is one standard deviation. `m`
            is as for `constraint`.
        at: Where it applies: 'newest' (the newest sample), 'window' (every sample), or a state with two bounds such as
            'soc' (21 points across its range). Default 'newest'.
    """
    return Term(rule, at)


@dataclass(frozen=True)
class _Traced:
    name: str
    at: str
    kind: Kind
    function: Function  # (quantities, previous quantities) -> a residual, or what must not be above 0


class Terms:
    """The user's terms, traced for one model. Those that depend on the constants `held` are left out."""

    def __init__(
        self,
        dynamics: Dynamics,
        constraints: Sequence[Term | Rule],
        costs: Sequence[Term | Rule],
        held: Vector | None = None,
    ) -> None:
        self._dynamics = dynamics
        self._terms: list[_Traced] = []
        self.quantities: list[str] = []  # that the terms can read
        if not (constraints or costs):
            return
        point = Point(x=ca.SX.sym("x", len(dynamics.variables)), u=ca.SX.sym("u", len(dynamics.inputs)))
        self.quantities = list(dynamics.quantities(point.x, point.u))
        given = [(_as_term(term), f"constraint {i}", True) for i, term in enumerate(constraints, 1)]
        given += [(_as_term(term), f"cost {i}", False) for i, term in enumerate(costs, 1)]
        for term, label, inequality in given:
            if held is not None and term.at in self.quantities and term.at not in dynamics.variables:
                continue  # it sweeps a parameter that is held
            traced = self._trace(term, label, inequality)
            if held is None or not ca.depends_on(self._value(traced, point, point), held):
                self._terms.append(traced)

    def __len__(self) -> int:
        return len(self._terms)

    def fingerprints(self, quantities: Sequence[str]) -> list[str]:
        """Identify each term by its values at fixed points, which unlike its printed form no CasADi release changes.

        A quantity's values there follow from its place in `quantities`. So given the list of an earlier model, the same
        term has the same fingerprint on a model that has since gained or lost other quantities.
        """
        table = 0.5 + np.sin(np.arange(2 * len(quantities))).reshape(2, -1) / 4
        known = dict(zip(quantities, table.T, strict=True))
        points = np.array([known.get(name, (0.5, 0.5)) for name in self.quantities]).T

        def fingerprint(term: _Traced) -> str:
            numbers = np.ravel([term.function(*(scale * points)).elements() for scale in PROBE_SCALES])
            if term.kind == "soft":
                numbers = np.fmax(numbers, 0)
            word = "hard" if term.kind == "hard" else "soft"
            return f"{word} at {term.at}: " + " ".join(f"{x:.10g}" for x in numbers)

        return [fingerprint(term) for term in self._terms]

    def evaluate(self, now: Point, previous: Point, kind: Kind, *, in_window: bool) -> Vector:
        """Return the rows of this kind that apply at each sample, or those that apply once."""
        return stacked(*(self._value(term, now, previous) for term in self._select(in_window, kind)))

    def names(self, *, in_window: bool) -> list[str]:
        terms = self._select(in_window, "hard")
        return [t.name for t in terms for _ in range(t.function.nnz_out(0) * len(self._sweep(t)))]

    def _select(self, in_window: bool, kind: Kind) -> list[_Traced]:
        return [term for term in self._terms if (term.at == "window") == in_window and term.kind == kind]

    def _sweep(self, term: _Traced) -> list[float | None]:
        bounds = self._dynamics.bounds.get(term.at)
        return [None] if bounds is None else list(np.linspace(*bounds, SWEEP_POINTS))

    def _value(self, term: _Traced, now: Point, previous: Point) -> Vector:
        def read(point: Point, level: float | None) -> Vector:
            x = ca.SX(point.x)
            if level is not None:
                x[self._dynamics.variables.index(term.at)] = level
            return ca.vcat(list(self._dynamics.quantities(x, point.u).values()))

        return ca.vcat([term.function(read(now, level), read(previous, level)) for level in self._sweep(term)])

    def _trace(self, term: Term, label: str, inequality: bool) -> _Traced:
        places = ["newest", "window", *(k for k, ends in self._dynamics.bounds.items() if np.isfinite(ends).all())]
        if term.at not in places:
            raise InputError(f"{label} has at={term.at!r}; use one of {', '.join(places)}")
        now, before = ({name: ca.SX.sym(prefix + name) for name in self.quantities} for prefix in ("", "previous."))
        vectors = self._dynamics.vectors
        try:
            result = term.rule(Named(Named.of(now, vectors), previous=Named.of(before, vectors)))
            parts = ca.vertsplit(ca.SX(ca.vcat(list(result)) if isinstance(result, list | tuple) else result))
        except AttributeError as error:
            raise InputError(f"{label} reads {error}, which is unknown; use {', '.join(self.quantities)}") from None
        except Exception as error:
            advice = "use casadi's functions, and write a < x < b as [a <= x, x <= b]"
            raise InputError(f"{label} cannot be traced ({str(error).splitlines()[0]}); {advice}") from error
        rows = parts
        if inequality:
            pairs = [pair for part in parts for pair in _sides(part, label)]
            rows = [ca.SX(-1) if _is_open(a, b) else (a - b) / (term.soft or _scale(a, b)) for a, b in pairs]
        elif any(part.op() in (ca.OP_LE, ca.OP_LT) for part in parts):
            raise InputError(f"{label} is a comparison; give a residual, or pass it in constraints")
        text = " and ".join(str(part).replace(",", ";") for part in parts)
        if re.search(r"\bnan\b", text):
            raise InputError(f"{label} holds a NaN; use casadi's functions, not math's")
        if term.at == "window" and ca.depends_on(ca.vcat(rows), ca.vcat(list(before.values()))):
            raise InputError(f"{label} reads m.previous, the estimate at the previous row; use at='newest' for it")
        inputs = [ca.vcat(list(symbols.values())) for symbols in (now, before)]
        function = ca.Function("term", inputs, [ca.densify(ca.vcat(rows))])
        kind: Kind = ("soft" if term.soft else "hard") if inequality else "cost"
        return _Traced(term.name or f"{label} {text}", term.at, kind, function)


def _as_term(given: Term | Rule) -> Term:
    return given if isinstance(given, Term) else Term(given)


def _sides(comparison: ca.SX, label: str) -> list[tuple[Scalar, Scalar]]:
    """Return pairs (a, b) that mean a <= b. An absolute value becomes two smooth constraints."""
    if comparison.op() == ca.OP_AND:
        return _sides(comparison.dep(0), label) + _sides(comparison.dep(1), label)
    if comparison.op() not in (ca.OP_LE, ca.OP_LT):
        raise InputError(f"{label} is not an inequality on the estimate; write it with <= or >=")
    a, b = comparison.dep(0), comparison.dep(1)
    return [(a.dep(0), b), (-a.dep(0), b)] if a.op() == ca.OP_FABS else [(a, b)]


def _is_open(a: ca.SX, b: ca.SX) -> bool:
    """Tell whether a <= b whatever the estimate, since one side is infinite."""
    return any(side.is_constant() and float(side) == end for side, end in ((a, -math.inf), (b, math.inf)))


def _scale(*sides: ca.SX) -> float:
    """Return the size of a constraint's constant side, which brings it to about 1."""
    return next((abs(float(side)) for side in sides if side.is_constant() and float(side)), 1.0)
