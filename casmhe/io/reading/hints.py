"""The columns, units, sign and sheet that a user gives for a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from casmhe.errors import check_choice
from casmhe.io.files import PathLike
from casmhe.io.reading import aliases, labels, sign


@dataclass(frozen=True)
class Hints:
    """The keywords of `read_log`, checked."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    current_sign: str | None = None
    sheet: str | None = None
    dbc: PathLike | None = None

    def __post_init__(self) -> None:
        for quantity in (*self.columns, *self.units):
            check_choice("a key of columns or units", quantity, aliases.QUANTITIES)
        object.__setattr__(self, "units", {q: labels.check_unit(q, unit) for q, unit in self.units.items()})
        if self.current_sign is not None:
            check_choice("current_sign", self.current_sign, list(sign.SIGNS))
