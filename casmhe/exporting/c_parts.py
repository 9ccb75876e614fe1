"""What the parts of an export have in common: the estimator that they serve, their routines, and the templates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from string import Template

from casmhe.cell.parameters import Cell
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.step import State, Step
from casmhe.graph.expressions import Array, Function
from casmhe.graph.settings import Precision
from casmhe.mhe.user_model import Model
from casmhe.pack.layout import Pack

REALS = {"double": "double", "single": "float"}  # the C type, by precision


@dataclass(frozen=True)
class Exported:
    """The estimator that is being written as C."""

    source: Cell | Model
    step: Step | ParallelStep
    string: StringStep | None  # if it takes each cell's voltage
    pack: Pack
    precision: Precision

    @property
    def real(self) -> str:
        return REALS[self.precision]

    @property
    def state_size(self) -> int:
        """How many numbers `casmhe_state.values` has: those of the `step`, and then any of the `string`."""
        return self.step.state_size + (self.string.string.size if self.string else 0)

    def positions(self, field: Callable[[State], object]) -> list[int]:
        """Find a field among those numbers, in each half of the method."""
        positions, first = [], 0
        for part in self.step.parts.values():
            positions += [first + position for position in part.state.positions(field)]
            first += part.state.size
        return positions


@dataclass(frozen=True)
class Routine:
    """A function (state, constants, row) -> (state, result) on MX. The templates call it by its name:

        static int NAME(real *state, const real *row, real *result, casmhe_work *work)

    It updates `state` in place, which may be null if it passes that through untouched. It returns 1 if it fails.
    """

    function: Function
    constants: Array


@dataclass(frozen=True)
class Part:
    """One feature of an export: its text in the header and in the source, and the routines that the source calls."""

    header: str = ""
    source: str = ""
    routines: Sequence[Routine] = ()


def render(template: str, values: Mapping[str, object]) -> str:
    text = (resources.files(__package__) / "templates" / f"{template}.in").read_text("utf-8")
    return Template(text).substitute(values)


def fields(names: Sequence[str], real: str = "double") -> str:
    return "\n".join(f"  {real} {name};" for name in names)


def scaled_result(position: int, factor: float) -> str:
    return f"result[{position}]" + ("" if factor == 1 else f" * {factor!r}")
