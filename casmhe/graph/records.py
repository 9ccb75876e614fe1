"""Records: small frozen classes whose fields are expressions, other records, or tuples of those.

Such a nest is a *tree*, and its expressions and numbers are its *leaves*. Anything else in it, such as None or a
function, is part of its structure. Kernels, branches and layouts take any tree, by the functions here.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar, dataclass_transform

import casadi as ca
import numpy as np

from casmhe.graph.expressions import CASADI_TYPES, Sparsity

T = TypeVar("T")
_RECORDS: set[type] = set()


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def record(cls: type[T]) -> type[T]:
    """Declare a record. `dataclasses.replace` makes a changed copy of one."""
    _RECORDS.add(cls)
    return dataclass(frozen=True, kw_only=True, eq=False)(cls)


def is_record(kind: object) -> bool:
    return isinstance(kind, type) and kind in _RECORDS


def _is_leaf(value: object) -> bool:
    return isinstance(value, (*CASADI_TYPES, Real, np.bool_, np.ndarray))


def _branches(tree: Any) -> Iterable[Any] | None:
    if is_record(type(tree)):
        return vars(tree).values()
    return tree if isinstance(tree, tuple) else None


def leaves(tree: object) -> list[Any]:
    """In the order of the declarations."""
    if (branches := _branches(tree)) is None:
        return [tree] if _is_leaf(tree) else []
    return [leaf for branch in branches for leaf in leaves(branch)]


def rebuilt(like: T, new_leaves: Iterable[Any]) -> T:
    """A tree with the structure of `like`, and other leaves."""
    supply = iter(new_leaves)

    def build(tree: Any) -> Any:
        if is_record(type(tree)):
            return type(tree)(**{name: build(value) for name, value in vars(tree).items()})
        if isinstance(tree, tuple):
            return tuple(build(item) for item in tree)
        return next(supply) if _is_leaf(tree) else tree

    return build(like)


def mapped(function: Callable[..., Any], tree: T, *others: T) -> T:
    """Apply `function` to each leaf of `tree`, with the matching leaves of `others` as further arguments."""
    columns = [leaves(each) for each in (tree, *others)]
    if len({len(column) for column in columns}) > 1:
        raise TypeError(f"a {type(tree).__name__} and a {type(others[0]).__name__} must have the same fields here")
    return rebuilt(tree, [function(*row) for row in zip(*columns, strict=True)])


def as_matrix(leaf: Any) -> Any:
    return leaf if isinstance(leaf, CASADI_TYPES) else ca.DM(np.asarray(leaf, dtype=float))


def sparsity_of(leaf: Any) -> Sparsity:
    return as_matrix(leaf).sparsity()


def signature(tree: object) -> Hashable:
    """Equal for trees that one traced function can serve: those of the same structure and sparsities."""
    if (branches := _branches(tree)) is not None:
        return type(tree), *map(signature, branches)
    return sparsity_of(tree).hash() if _is_leaf(tree) else tree


def zeros_like(tree: T) -> T:
    return mapped(lambda leaf: ca.DM.zeros(sparsity_of(leaf)), tree)


def shaped_like(like: T, tree: T) -> T:
    """`tree` with the sparsities of `like`, which must have a place for each of its entries.

    A value that is carried from call to call keeps its sparsity this way, so that one traced function serves them all.
    """
    names = iter(_leaf_names(like, type(like).__name__))

    def fit(model: Any, leaf: Any) -> Any:
        name, wanted, found = next(names), sparsity_of(model), sparsity_of(leaf)
        if wanted == found:
            return leaf
        if wanted.shape != found.shape:
            raise TypeError(f"{name} must keep its shape {wanted.shape}, but now has {found.shape}")
        if not found.is_subset(wanted):
            raise TypeError(f"{name} has entries where its first value had none; give that a wider sparsity")
        return ca.project(as_matrix(leaf), wanted)

    return mapped(fit, like, tree)


def _leaf_names(tree: Any, name: str) -> list[str]:
    if (branches := _branches(tree)) is None:
        return [name] if _is_leaf(tree) else []
    named = vars(tree).items() if is_record(type(tree)) else enumerate(branches)
    return [leaf for key, branch in named for leaf in _leaf_names(branch, f"{name}.{key}")]
