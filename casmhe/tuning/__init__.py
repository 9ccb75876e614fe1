"""The tuning: the one table of numbers in table.toml, and a user's changes to it."""

import copy
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from importlib import resources
from math import inf
from typing import TYPE_CHECKING, Self

from casmhe.errors import InputError, check_number

SWITCHED_OFF = 1e-6  # of the default: stands in for 0, so that nothing divides by zero and every root has an inverse


@dataclass(frozen=True, kw_only=True)
class Entry:
    group: str
    value: float
    unit: str
    why: str
    least: float = 0.0
    most: float = inf


GROUP_USERS = {
    "health": "robust, ekf and free='health' on a cell",
    "hypotheses": "robust on a cell, and any method with hypotheses=True",
    "paper": "a cell with any free but 'health'",
    "screening": "the estimators",
    "fit": "fit",
    "ageing": "health",
} | dict.fromkeys(["cell", "thermal", "limits", "pack"], "the estimators of a cell")
_GROUPS = tomllib.loads(resources.files(__package__).joinpath("table.toml").read_text(encoding="utf-8"))
TABLE = {name: Entry(group=group, **entry) for group, entries in _GROUPS.items() for name, entry in entries.items()}
STATE_PRIORS: set[str] = set()  # the names of those that belong to the elements, which add them as they are defined


def names_in(*groups: str) -> list[str]:
    return [name for name, entry in TABLE.items() if entry.group in groups]


def check_priors(given: object, names: Collection[str]) -> dict[str, float]:
    """Return a user's priors as plain numbers, if each has one of these names and a value that makes sense."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"priors is {given!r:.40}; give a dict, such as {{'capacity': 0.2}}")
    checked = {}
    for name, value in given.items():
        if name not in names and name in TABLE:
            whose = f"it belongs to {GROUP_USERS[TABLE[name].group]}"
            raise InputError(f"there is no prior {name!r} here, since {whose}; use one of {', '.join(names)}")
        if name not in names:
            guess = "".join(f" (did you mean {near}?)" for near in get_close_matches(str(name), names, n=1))
            raise InputError(f"there is no prior {name!r:.40} here{guess}; use one of {', '.join(names)}")
        checked[name] = check_number(f"the prior {name}", value, required=True)
        least, most = (TABLE[name].least, TABLE[name].most) if name in TABLE else (0, inf)
        if not least <= checked[name] <= most:
            upper_end = f", up to {most:g}" if most < inf else ""
            raise InputError(f"the prior {name} is {checked[name]:g}; give {least:g} or more{upper_end}")
    return dict(sorted(checked.items()))


class Priors:
    """Every number of the table as an attribute, with those that a user has `given` in place of the defaults."""

    def __init__(self, given: Mapping[str, float] | None = None) -> None:
        self._given = dict(given or {})
        vars(self).update({name: self.chosen(name, entry.value) for name, entry in TABLE.items()})

    def chosen(self, name: str, default: float) -> float:
        """Return what the user gave under that name, or else the default."""
        return self._given.get(name, default) or SWITCHED_OFF * default

    def is_given(self, name: str) -> bool:
        return name in self._given

    def with_symbols(self, groups: Collection[str], symbol_for: Callable[[float], object]) -> Self:
        """Return a copy with symbols for these groups' numbers, so that other values of them need no new compile."""
        symbolic = copy.copy(self)
        vars(symbolic).update({name: symbol_for(getattr(self, name)) for name in names_in(*groups)})
        return symbolic

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> float: ...


DEFAULTS = Priors()
