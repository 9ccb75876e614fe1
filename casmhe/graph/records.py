"""Records: small frozen classes whose fields are expressions, other records, or tuples of those.

Such a nest is a *tree*, and its expressions and numbers are its *leaves*. Anything else in it, such as None or a
function, is part of its structure. A record's declaration gives its blank value, its place in a flat vector and its
form as plain data.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import accumulate, count
from typing import Any, Generic, TypeAlias, TypeVar, dataclass_transform, get_args, get_type_hints

import casadi as ca
import numpy as np

from casmhe.graph.expressions import (
    CASADI_TYPES,
    Array,
    Flag,
    Matrix,
    Scalar,
    Sparsity,
    Vector,
    nonzeros,
    stacked,
    zeros,
)

T = TypeVar("T")
_RECORDS: set[type] = set()
_SCALAR = ca.Sparsity.dense(1, 1)
_LEAF_TYPES = (*CASADI_TYPES, int, float, np.generic, np.ndarray)
Tree: TypeAlias = Any  # of any shape, as generic code takes it
Axes: TypeAlias = Mapping[str, Sequence[str]]  # the names along each axis, such as {"outputs": ["voltage_v"]}


def stored_as(key: str, **default: Any) -> Any:
    """Declare a field whose key in state files, and in the exported layout's checksum, is not its name."""
    return field(metadata={"key": key}, **default)


def stored_keys(kind: Tree) -> dict[str, str]:
    """Map each field of a record to its key in stored files. A released key never changes."""
    return {each.name: each.metadata.get("key", each.name) for each in fields(kind)}


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False, field_specifiers=(stored_as,))
def record(cls: type[T]) -> type[T]:
    """Declare a record. `dataclasses.replace` makes a changed copy of one."""
    _RECORDS.add(cls)
    return dataclass(frozen=True, kw_only=True, eq=False)(cls)


def leaves(tree: object) -> list[Tree]:
    found: list[Tree] = []
    _collect(tree, found, [])
    return found


def flatten(tree: object) -> tuple[list[Scalar], Hashable]:
    """Return a tree's leaves, and a key that is equal for trees of the same structure and sparsities."""
    found: list[Scalar] = []
    structure: list[object] = []
    _collect(tree, found, structure)
    return found, (*structure, *(sparsity_of(leaf).hash() for leaf in found))


def _collect(tree: Tree, found: list[Tree], structure: list[object]) -> None:
    kind = type(tree)
    if kind in _RECORDS or kind is tuple:
        branches = tree if kind is tuple else vars(tree).values()
        structure.append((kind, len(branches)))
        for branch in branches:
            _collect(branch, found, structure)
    elif isinstance(tree, _LEAF_TYPES):
        structure.append("leaf")
        found.append(tree)
    else:
        structure.append(tree)


def rebuilt(like: T, new_leaves: Iterable[object]) -> T:
    supply = iter(new_leaves)

    def build(tree: Tree) -> Tree:
        kind = type(tree)
        if kind in _RECORDS:
            return kind(**{name: build(value) for name, value in vars(tree).items()})
        if kind is tuple:
            return tuple(map(build, tree))
        return next(supply) if isinstance(tree, _LEAF_TYPES) else tree

    return build(like)


def mapped(function: Callable[..., object], tree: T, *others: T) -> T:
    """Apply `function` to each leaf of `tree`, with the matching leaves of `others` as further arguments."""
    columns = [leaves(each) for each in (tree, *others)]
    if len({len(column) for column in columns}) > 1:
        raise TypeError(f"a {type(tree).__name__} and a {type(others[0]).__name__} must have the same fields here")
    return rebuilt(tree, [function(*row) for row in zip(*columns, strict=True)])


def as_matrix(leaf: object) -> Matrix:
    return leaf if isinstance(leaf, CASADI_TYPES) else ca.DM(np.asarray(leaf, dtype=float))


def sparsity_of(leaf: object) -> Sparsity:
    return _SCALAR if isinstance(leaf, (int, float)) else as_matrix(leaf).sparsity()


def zeros_like(tree: T) -> T:
    return mapped(lambda leaf: ca.DM.zeros(sparsity_of(leaf)), tree)


def shaped_like(like: T, tree: T) -> T:
    """Return `tree` with the sparsities of `like`, which must have a place for each of its entries.

    A value that is carried from call to call keeps its sparsity this way, so that one traced function serves them all.
    """
    numbers = count()

    def fit(example: object, leaf: object) -> object:
        number, wanted, found = next(numbers), sparsity_of(example), sparsity_of(leaf)
        if wanted == found:
            return leaf
        if wanted.shape == found.shape and found.is_subset(wanted):
            return ca.project(as_matrix(leaf), wanted)
        name = leaf_names(like, type(like).__name__)[number]
        if wanted.shape != found.shape:
            raise TypeError(f"{name} must keep its shape {wanted.shape}, but now has {found.shape}")
        raise TypeError(f"{name} has entries where its first value had none; give that a wider sparsity")

    return mapped(fit, like, tree)


def leaf_names(tree: object, name: str) -> list[str]:
    """List the dotted path of each leaf, by the stored keys."""
    if type(tree) in _RECORDS:
        branches = {key: getattr(tree, each) for each, key in stored_keys(tree).items()}
    elif type(tree) is tuple:
        branches = {str(i): branch for i, branch in enumerate(tree)}
    else:
        return [name] if isinstance(tree, _LEAF_TYPES) else []
    return [leaf for key, branch in branches.items() for leaf in leaf_names(branch, f"{name}.{key}")]


@dataclass(frozen=True)
class Along:
    """The mark of a field that has a row for each name on an axis, as in `Annotated[Vector, Along("outputs")]`."""

    axis: str


class Layout(Generic[T]):
    """The mapping between trees that are shaped `like` an example and one flat vector."""

    def __init__(self, like: T) -> None:
        self.like, self._patterns = like, [sparsity_of(leaf) for leaf in leaves(like)]
        self._offsets = [0, *accumulate(pattern.nnz() for pattern in self._patterns)]
        self.size: int = self._offsets[-1]
        # Most leaves need no cast, and each call into CasADi adds to the time that an estimator takes to build.
        self._is_flat = [pattern.shape == (pattern.nnz(), 1) for pattern in self._patterns]

    def pack(self, tree: T) -> Vector:
        parts = [as_matrix(leaf) for leaf in leaves(shaped_like(self.like, tree))]
        columns = [
            part if flat else nonzeros(part) for part, flat in zip(parts, self._is_flat, strict=True) if part.nnz()
        ]
        return ca.vertcat(zeros(0), *columns)

    def pack_numbers(self, tree: T) -> Array:
        return np.array(self.pack(tree)).ravel()

    def unpack(self, vector: Vector) -> T:
        parts = ca.vertsplit(ca.densify(vector), self._offsets)
        each = zip(parts, self._patterns, self._is_flat, strict=True)
        return rebuilt(self.like, (part if flat else ca.sparsity_cast(part, like) for part, like, flat in each))

    def positions(self, field: Callable[[T], object]) -> list[int]:
        """Find where a field, or a tuple of them, lies in the vector: `positions(lambda report: report.faults)`."""
        numbered = field(self.unpack(ca.DM(range(self.size))))
        return [int(position) for leaf in leaves(numbered) for position in leaf.nonzeros()]


class SymbolicEntries(Generic[T]):
    """One tree of SX expressions, packed without its entries that are plain numbers.

    The numbers stay in the code that unpacks it, where a factor of 1 then costs nothing.
    """

    def __init__(self, tree: T) -> None:
        self._layout = Layout(tree)
        self._entries = ca.vertsplit(ca.SX(self._layout.pack(tree))) if self._layout.size else []
        varying = [entry for entry in self._entries if not entry.is_constant()]
        self.packed, self.size = stacked(*varying), len(varying)

    def unpack(self, vector: Vector) -> T:
        supply = (vector[i] for i in range(self.size))
        entries = [entry if entry.is_constant() else next(supply) for entry in self._entries]
        return self._layout.unpack(stacked(*entries))


def _type_hints(kind: type) -> dict[str, object]:
    hints = get_type_hints(kind, include_extras=True)
    return {each.name: hints[each.name] for each in fields(kind)}


def _row_names(hint: object, axes: Axes) -> Sequence[str] | None:
    return next((axes[mark.axis] for mark in get_args(hint) if isinstance(mark, Along)), None)


def blank(kind: type[T], axes: Axes, **given: object) -> T:
    """Return a record of zeros. Fields whose declaration does not tell their shape must be `given`."""

    def zero(name: str, hint: object) -> object:
        if hint in (Scalar, Flag):
            return 0
        if isinstance(hint, type) and hint in _RECORDS:
            return blank(hint, axes)
        if (names := _row_names(hint, axes)) is None:
            raise TypeError(f"the shape of {kind.__name__}.{name} is not declared; give its blank value")
        return zeros(len(names))

    return kind(**given, **{name: zero(name, hint) for name, hint in _type_hints(kind).items() if name not in given})


def to_plain(record: object, axes: Axes) -> dict[str, Any]:
    """Convert a record of numbers to dicts and lists, by the names of its fields and of their rows."""

    def plain(value: object, hint: object) -> object:
        if type(value) in _RECORDS:
            return to_plain(value, axes)
        if isinstance(value, tuple):
            return [plain(item, Scalar) for item in value]
        if value is None:
            return []
        numbers = as_matrix(value).full()
        if hint in (Scalar, Flag) and numbers.size == 1:
            return bool(numbers.item()) if hint == Flag else numbers.item()
        rows = (numbers[:, 0] if numbers.shape[1] == 1 else numbers).tolist()
        names = _row_names(hint, axes)
        return rows if names is None else dict(zip(names, rows, strict=True))

    keys = stored_keys(record)
    return {keys[name]: plain(getattr(record, name), hint) for name, hint in _stored_hints(record).items()}


def from_plain(like: T, content: object, axes: Axes) -> T:
    """Invert `to_plain`. Raise ValueError unless `content` has just the names and shapes of `like`."""

    def in_order(named: object, names: Sequence[str]) -> list[object]:
        if not isinstance(named, Mapping) or set(named) != set(names):
            raise ValueError(f"{type(like).__name__} needs {', '.join(names)}")
        return [named[name] for name in names]

    def value(example: object, hint: object, plain: Any) -> object:
        if type(example) in _RECORDS:
            return from_plain(example, plain, axes)
        if isinstance(example, tuple):
            return tuple(value(item, Scalar, part) for item, part in zip(example, plain, strict=True))
        if example is None:
            return None
        names, pattern = _row_names(hint, axes), sparsity_of(example)
        rows = plain if names is None else in_order(plain, names)
        return ca.project(ca.DM(np.array(rows, dtype=float).reshape(pattern.shape)), pattern)

    hints, keys = _stored_hints(like), stored_keys(like)
    if isinstance(content, Mapping):  # a field that this model does not use may be newer than the file
        content = {keys[name]: [] for name in hints if getattr(like, name) is None} | dict(content)
    parts = zip(hints.items(), in_order(content, [keys[name] for name in hints]), strict=True)
    return type(like)(**vars(like) | {name: value(getattr(like, name), hint, plain) for (name, hint), plain in parts})


def _stored_hints(record: object) -> dict[str, object]:
    """Leave out empty tuples, so that a field which only some models fill changes no other model's files."""
    values = vars(record)
    return {
        name: hint
        for name, hint in _type_hints(type(record)).items()
        if type(values[name]) is not tuple or values[name]
    }
