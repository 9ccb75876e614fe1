"""Batches: records whose leaves have a column for each member, such as the cells of a pack.

`for_each` becomes a loop in C, so the code is no longer for a hundred members than for two.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, compress
from typing import TypeVar, TypeVarTuple

import casadi as ca

from casmhe.graph.expressions import Function, Scalar
from casmhe.graph.records import as_matrix, leaves, mapped, rebuilt, sparsity_of
from casmhe.graph.tracing import FunctionInputs, symbols_like

T = TypeVar("T")
Member = TypeVar("Member")
Shared = TypeVarTuple("Shared")


def batch_like(member: T, count: int) -> T:
    return mapped(lambda leaf: ca.DM.zeros(sparsity_of(leaf).shape[0], count), member)


def batch_of(members: Sequence[T]) -> T:
    return mapped(lambda *row: ca.densify(ca.hcat(row)), *members)


def first_member(batch: T) -> T:
    return mapped(lambda leaf: leaf[:, 0], batch)


def for_each(body: Callable[[Member, *Shared], T], batch: Member, *shared: *Shared) -> T:
    """Return the batch of `body(member, *shared)`. `body` takes MX: it is a kernel or calls some, with no branch."""
    member = mapped(lambda leaf: ca.MX.sym("member", leaf.size1()), batch)
    common = symbols_like(ca.MX, shared)
    result = body(member, *common)
    outputs = [ca.densify(ca.MX(as_matrix(leaf))) for leaf in leaves(result)]
    inputs = FunctionInputs(body, (member, common), outputs)
    function, given = inputs.function(outputs), inputs.select(leaves((batch, shared)))
    is_shared = [value.shape == function.size_in(i) for i, value in enumerate(given)]
    once, each = _split(function, is_shared)
    looped = each.map(leaves(batch)[0].size2(), [True, *is_shared], [False] * len(outputs))
    return rebuilt(result, looped.call([*once.call(list(compress(given, is_shared))), *given]))


def _split(function: Function, is_shared: list[bool]) -> tuple[Function, Function]:
    """Split a function into the work common to all members, and the rest, which takes the common result first."""
    arguments = function.sx_in()
    shared, results = list(compress(arguments, is_shared)), function.call(arguments)
    rest, names, values = ca.extract_parametric(ca.vcat(results), ca.SX(ca.veccat(*shared)))
    ends = list(accumulate((result.numel() for result in results), initial=0))
    once = ca.Function("once", shared, [ca.SX(ca.vcat(values))])
    return once, ca.Function("each", [ca.SX(ca.vcat(names)), *arguments], ca.vertsplit(rest, ends))


def batch_sum(batch: T) -> T:
    return mapped(ca.sum2, batch)


def argmin(values: Scalar) -> Scalar:
    """Return the number, from 1, of the first member with the least value."""
    count = as_matrix(values).numel()
    return count + 1 - ca.mmax((values == ca.mmin(values)) * ca.DM(range(count, 0, -1)).T)


def member_of(batch: T, number: Scalar) -> T:
    chosen = ca.DM(range(1, leaves(batch)[0].size2() + 1)) == number
    return mapped(lambda leaf: leaf @ chosen, batch)
