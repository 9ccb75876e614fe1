"""A crowd is a record whose leaves have a column for each of its members, such as the cells of a pack.

`for_each` becomes a loop in C, so the code is no longer for a hundred members than for two.
"""

from collections.abc import Callable
from itertools import accumulate, compress
from typing import Any, TypeVar, TypeVarTuple

import casadi as ca

from casmhe.graph.expressions import Function, Scalar
from casmhe.graph.records import as_matrix, leaves, mapped, rebuilt, sparsity_of
from casmhe.graph.tracing import Inputs, symbols_like

T = TypeVar("T")
Member = TypeVar("Member")
Shared = TypeVarTuple("Shared")


def batch_like(member: T, count: int) -> T:
    """Of zeros."""
    return mapped(lambda leaf: ca.DM.zeros(sparsity_of(leaf).size1(), count), member)


def for_each(body: Callable[[Member, *Shared], T], batch: Member, *shared: *Shared) -> T:
    """The crowd of `body(member, *shared)`. `body` takes MX, so it is a kernel, or calls some; it has no branch."""
    member = mapped(lambda leaf: ca.MX.sym("member", leaf.size1()), batch)
    common: Any = symbols_like(ca.MX, shared)
    result = body(member, *common)
    outputs = [ca.densify(ca.MX(as_matrix(leaf))) for leaf in leaves(result)]
    inputs = Inputs(body, (member, common), outputs)
    function, given = inputs.function(outputs), inputs.of(leaves((batch, shared)))
    is_shared = [value.shape == function.size_in(i) for i, value in enumerate(given)]
    once, each = _split(function, is_shared)
    looped = each.map(leaves(batch)[0].size2(), [True, *is_shared], [False] * len(outputs))
    return rebuilt(result, looped.call([*once.call(list(compress(given, is_shared))), *given]))


def _split(function: Function, is_shared: list[bool]) -> tuple[Function, Function]:
    """Into the work that is the same for all members, and the rest, which takes that one's result first."""
    arguments = function.sx_in()
    shared, results = list(compress(arguments, is_shared)), function.call(arguments)
    rest, names, values = ca.extract_parametric(ca.vcat(results), ca.SX(ca.veccat(*shared)))
    ends = list(accumulate((result.numel() for result in results), initial=0))
    once = ca.Function("once", shared, [ca.SX(ca.vcat(values))])
    return once, ca.Function("each", [ca.SX(ca.vcat(names)), *arguments], ca.vertsplit(rest, ends))


def batch_sum(batch: T) -> T:
    return mapped(ca.sum2, batch)


def argmin(values: Any) -> Scalar:
    """The number of the first member with the least value, from 1."""
    count = values.numel()
    return count + 1 - ca.mmax((values == ca.mmin(values)) * ca.DM(range(count, 0, -1)).T)


def member_of(batch: T, number: Scalar) -> T:
    chosen = ca.DM(range(1, leaves(batch)[0].size2() + 1)) == number
    return mapped(lambda leaf: leaf @ chosen, batch)
