"""Records: small frozen classes whose fields are expressions, other records, or tuples of those.

Such a nest is a *tree*, and its expressions and numbers are its *leaves*. Anything else in it, such as None or a
function, is part of its structure. Kernels, branches and layouts take any tree, by the functions here.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import casadi as ca
import numpy as np

from casmhe.graph.expressions import CASADI_TYPES, Sparsity

T = TypeVar("T")
_RECORDS: set[type] = set()
_SCALAR = ca.Sparsity.dense(1, 1)
_LEAF_TYPES = (*CASADI_TYPES, int, float, np.generic, np.ndarray)


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def record(cls: type[T]) -> type[T]:
    """Declare a record. `dataclasses.replace` makes a changed copy of one."""
    _RECORDS.add(cls)
    return dataclass(frozen=True, kw_only=True, eq=False)(cls)


def is_record(kind: object) -> bool:
    return isinstance(kind, type) and kind in _RECORDS


def leaves(tree: object) -> list[Any]:
    """In the order of the declarations."""
    found: list[Any] = []
    _walk(tree, found, [])
    return found


def flattened(tree: object) -> tuple[list[Any], Hashable]:
    """The leaves, and a key that is equal for trees of the same structure and sparsities."""
    found: list[Any] = []
    structure: list[object] = []
    _walk(tree, found, structure)
    return found, (*structure, *(sparsity_of(leaf).hash() for leaf in found))


def _walk(tree: Any, found: list[Any], structure: list[object]) -> None:
    kind = type(tree)
    if kind in _RECORDS or kind is tuple:
        branches = tree if kind is tuple else vars(tree).values()
        structure.append((kind, len(branches)))
        for branch in branches:
            _walk(branch, found, structure)
    elif isinstance(tree, _LEAF_TYPES):
        structure.append("leaf")
        found.append(tree)
    else:
        structure.append(tree)


def rebuilt(like: T, new_leaves: Iterable[Any]) -> T:
    """A tree with the structure of `like`, and other leaves."""
    supply = iter(new_leaves)

    def build(tree: Any) -> Any:
        kind = type(tree)
        if kind in _RECORDS:
            return kind(**{name: build(value) for name, value in vars(tree).items()})
        if kind is tuple:
            return tuple(map(build, tree))
        return next(supply) if isinstance(tree, _LEAF_TYPES) else tree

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
    return _SCALAR if isinstance(leaf, (int, float)) else as_matrix(leaf).sparsity()


def zeros_like(tree: T) -> T:
    return mapped(lambda leaf: ca.DM.zeros(sparsity_of(leaf)), tree)


def shaped_like(like: T, tree: T) -> T:
    """`tree` with the sparsities of `like`, which must have a place for each of its entries.

    A value that is carried from call to call keeps its sparsity this way, so that one traced function serves them all.
    """
    names = iter(leaf_names(like, type(like).__name__))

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


def leaf_names(tree: Any, name: str) -> list[str]:
    if type(tree) in _RECORDS or type(tree) is tuple:
        branches = enumerate(tree) if type(tree) is tuple else vars(tree).items()
        return [leaf for key, branch in branches for leaf in leaf_names(branch, f"{name}.{key}")]
    return [name] if isinstance(tree, _LEAF_TYPES) else []
