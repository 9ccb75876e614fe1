"""Records: small frozen classes whose fields are expressions, other records, or tuples of those.

Such a nest is a *tree*, and its expressions and numbers are its *leaves*. Anything else in it, such as None or a
function, is part of its structure. A record's declaration gives its blank value, its place in a flat vector and its
form as plain data.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import accumulate
from typing import Any, Generic, TypeAlias, TypeVar, dataclass_transform, get_args, get_type_hints

import casadi as ca
import numpy as np

from casmhe.graph.expressions import CASADI_TYPES, Flag, Scalar, Sparsity, Vector, zeros

T = TypeVar("T")
_RECORDS: set[type] = set()
_SCALAR = ca.Sparsity.dense(1, 1)
_LEAF_TYPES = (*CASADI_TYPES, int, float, np.generic, np.ndarray)
Axes: TypeAlias = Mapping[str, Sequence[str]]  # the names along each axis, such as {"outputs": ["voltage_v"]}


def stored_as(key: str, **default: Any) -> Any:
    """Declare a field whose key in state files, and in the exported layout's checksum, is not its name."""
    return field(metadata={"key": key}, **default)


def stored_keys(kind: Any) -> dict[str, str]:
    """Map each field of a record to its key in stored files. A released key never changes."""
    return {each.name: each.metadata.get("key", each.name) for each in fields(kind)}


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False, field_specifiers=(stored_as,))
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
    """Marks a field that has a row for each name on an axis, as in `Annotated[Vector, Along("outputs")]`."""

    axis: str


class Layout(Generic[T]):
    """Packs trees that are shaped `like` an example into one flat vector, and unpacks them again."""

    def __init__(self, like: T) -> None:
        self.like, self._patterns = like, [sparsity_of(leaf) for leaf in leaves(like)]
        self._offsets = [0, *accumulate(pattern.nnz() for pattern in self._patterns)]
        self.size: int = self._offsets[-1]
        # Most leaves need no cast, and each call into CasADi adds to the time that an estimator takes to build.
        self._is_flat = [pattern.is_dense() and pattern.is_column() for pattern in self._patterns]

    def pack(self, tree: T) -> Vector:
        parts = [as_matrix(leaf) for leaf in leaves(shaped_like(self.like, tree))]
        columns = [
            part if flat else ca.sparsity_cast(part, ca.Sparsity.dense(part.nnz(), 1))
            for part, flat in zip(parts, self._is_flat, strict=True)
            if part.nnz()
        ]
        return ca.vertcat(zeros(0), *columns)

    def unpack(self, vector: Vector) -> T:
        parts = ca.vertsplit(ca.densify(vector), self._offsets)
        each = zip(parts, self._patterns, self._is_flat, strict=True)
        return rebuilt(self.like, (part if flat else ca.sparsity_cast(part, like) for part, like, flat in each))

    def positions(self, field: Callable[[T], Any]) -> list[int]:
        """Where a field, or a tuple of them, lies in the vector: `positions(lambda report: report.faults)`."""
        places = field(self.unpack(ca.DM(range(self.size))))
        return [int(place) for leaf in leaves(places) for place in leaf.nonzeros()]


class Varying(Generic[T]):
    """Packs one tree of SX expressions, less its entries that are plain numbers.

    Those stay in the code that unpacks it, where a factor of 1 then costs nothing.
    """

    def __init__(self, tree: T) -> None:
        self._layout = Layout(tree)
        self._entries = ca.vertsplit(ca.SX(self._layout.pack(tree))) if self._layout.size else []
        varying = [entry for entry in self._entries if not entry.is_constant()]
        self.packed, self.size = ca.vertcat(ca.SX(0, 1), *varying), len(varying)

    def unpack(self, vector: Vector) -> T:
        supply = (vector[i] for i in range(self.size))
        entries = [entry if entry.is_constant() else next(supply) for entry in self._entries]
        return self._layout.unpack(ca.vertcat(ca.SX(0, 1), *entries))


def _declared(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {each.name: hints[each.name] for each in fields(kind)}


def _row_names(hint: Any, axes: Axes) -> Sequence[str] | None:
    return next((axes[mark.axis] for mark in get_args(hint) if isinstance(mark, Along)), None)


def blank(kind: type[T], axes: Axes, **given: Any) -> T:
    """A record of zeros. Fields whose declaration does not tell their shape must be `given`."""

    def zero(name: str, hint: Any) -> Any:
        if hint in (Scalar, Flag):
            return 0
        if is_record(hint):
            return blank(hint, axes)
        if (names := _row_names(hint, axes)) is None:
            raise TypeError(f"the shape of {kind.__name__}.{name} is not declared; give its blank value")
        return zeros(len(names))

    return kind(**given, **{name: zero(name, hint) for name, hint in _declared(kind).items() if name not in given})


def to_plain(record: Any, axes: Axes) -> dict[str, Any]:
    """A record of numbers as dicts and lists, by the names of its fields and of their rows."""

    def plain(value: Any, hint: Any) -> Any:
        if is_record(type(value)):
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
    return {keys[name]: plain(getattr(record, name), hint) for name, hint in _declared(type(record)).items()}


def from_plain(like: T, content: Any, axes: Axes) -> T:
    """The inverse of `to_plain`. Raises ValueError unless `content` has just the names and shapes of `like`."""

    def in_order(named: Any, names: Sequence[str]) -> list[Any]:
        if not isinstance(named, Mapping) or set(named) != set(names):
            raise ValueError(f"{type(like).__name__} needs {', '.join(names)}")
        return [named[name] for name in names]

    def value(example: Any, hint: Any, plain: Any) -> Any:
        if is_record(type(example)):
            return from_plain(example, plain, axes)
        if isinstance(example, tuple):
            return tuple(value(item, Scalar, part) for item, part in zip(example, plain, strict=True))
        if example is None:
            return None
        names, pattern = _row_names(hint, axes), sparsity_of(example)
        rows = plain if names is None else in_order(plain, names)
        return ca.project(ca.DM(np.array(rows, dtype=float).reshape(pattern.shape)), pattern)

    parts = zip(_declared(type(like)).items(), in_order(content, list(stored_keys(like).values())), strict=True)
    return type(like)(**{name: value(getattr(like, name), hint, plain) for (name, hint), plain in parts})
