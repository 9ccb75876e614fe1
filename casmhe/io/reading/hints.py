"""The columns, units, sign and other read options that a user gives for a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from casmhe.errors import InputError, check_choice
from casmhe.io.files import PathLike
from casmhe.io.reading import aliases, labels, sign, time_formats


@dataclass(frozen=True)
class Hints:
    """The keywords of `read_log`, checked."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    current_sign: str | None = None
    sheet: str | None = None
    dbc: PathLike | None = None
    time_format: str | None = None

    def __post_init__(self) -> None:
        for quantity in self.columns:
            check_choice("a key of columns", quantity, [*aliases.QUANTITIES, *aliases.BY_DIRECTION])
        for quantity in self.units:
            check_choice("a key of units", quantity, aliases.QUANTITIES)
        currents = [quantity for quantity in ("current", *aliases.BY_DIRECTION) if quantity in self.columns]
        if currents not in ([], ["current"], list(aliases.BY_DIRECTION)):
            raise InputError(f"give --current-column, or both {aliases.DIRECTION_FLAGS}")
        if self.time_format is not None:
            time_formats.check(self.time_format)
        object.__setattr__(self, "dbc", self.dbc and str(self.dbc))
        object.__setattr__(self, "columns", {quantity: str(label) for quantity, label in self.columns.items()})
        object.__setattr__(self, "units", {q: labels.check_unit(q, unit) for q, unit in self.units.items()})
        if self.current_sign is not None:
            check_choice("current_sign", self.current_sign, list(sign.SIGNS))
