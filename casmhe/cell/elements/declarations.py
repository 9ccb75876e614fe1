"""The declarations of an element's states and parameters."""

from dataclasses import KW_ONLY, dataclass
from math import inf, isfinite
from types import EllipsisType
from typing import TYPE_CHECKING, Any

from casmhe.errors import InputError

USUAL_RANGE = 100  # a parameter without bounds may be so many times smaller or larger than its value


class _Declaration:
    """In an element's methods, the attribute holds the quantity itself."""

    if TYPE_CHECKING:

        def __get__(self, element: object, kind: type) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class State(_Declaration):
    """A state of an `Element`. It is estimated, saved with the rest, and a column of the result.

    Args:
        unit: For the reader. A pack scales a column by its name, so end that in `_v` or `_a` if it is one.
        initial: Its value in a cell at rest. Default 0.0.
        std: The standard deviation of that first guess. Default None, for as far as an unknown earlier load moves it.
        drift: Its process noise, as a standard deviation per root second. Default 0.0.
        lower: Its least value. Default -inf.
        upper: Its greatest value. Default inf.
    """

    unit: str
    initial: float = 0.0
    std: float | None = None
    drift: float = 0.0
    lower: float = -inf
    upper: float = inf

    def __post_init__(self) -> None:
        if not ((self.std is None or 0 < self.std < inf) and 0 <= self.drift < inf):
            raise InputError(f"{self} needs a positive std, and a drift that is not negative")
        if not (isfinite(self.initial) and self.lower <= self.initial <= self.upper):
            raise InputError(f"{self} needs a finite initial value between lower and upper")

    @property
    def is_bounded(self) -> bool:
        """Whether it has a finite bound."""
        return isfinite(self.lower) or isfinite(self.upper)


@dataclass(frozen=True)
class Parameter(_Declaration):
    """A parameter of an `Element`. `fit` finds it, and the cell file holds it.

    Args:
        value: What it is unless the element is given another, or `...` if one must be given. `fit` starts there.
        unit: For the reader.
        lower: Its least value. Default None, for a hundredth of a positive `value`.
        upper: Its greatest value. Default None, for a hundred times that.
        spread: Its prior in `fit`, as the standard deviation of its logarithm; or, if it may be negative or starts
            at 0, in quarters of its range. With 0 it is not fitted. Default 1.0.
        curve: Whether it is a function of the SOC, as in `self.r_ohm(cell.soc)`. A number then stands for a flat one.
            Default False.
    """

    value: float | EllipsisType | None
    _: KW_ONLY
    unit: str
    lower: float | None = None
    upper: float | None = None
    spread: float = 1.0
    curve: bool = False

    def __post_init__(self) -> None:
        if not (self.bounds[0] < self.bounds[1] and 0 <= self.spread < inf):
            raise InputError(f"{self} needs a lower bound below its upper one, and a spread that is not negative")

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value."""
        usual = self.value if isinstance(self.value, int | float) and self.value > 0 else None
        lower = usual / USUAL_RANGE if usual else -inf
        upper = usual * USUAL_RANGE if usual else inf
        return lower if self.lower is None else self.lower, upper if self.upper is None else self.upper
