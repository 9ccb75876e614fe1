"""The health of a battery, as users get it."""

from typing import Any, Literal

from casmhe.ageing import wording
from casmhe.ageing.battery import Battery
from casmhe.cell.measured_log import data_frame
from casmhe.errors import check_choice
from casmhe.io.files import PathLike, replacing


class Health:
    """How worn a battery is, and how long it will last. Each key of `to_dict()` is an attribute too."""

    def __init__(self, battery: Battery) -> None:
        self._battery = battery
        self._figures: dict[str, Any] = {"grade": wording.grade(battery), "verdict": " ".join(wording.verdict(battery))}
        self._figures |= battery.figures() | {"replacements": len(battery.histories) - 1}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._figures:
            raise AttributeError(name)
        return self._figures[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._figures]

    def __repr__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """Return the figures at the end of the logs. What the logs cannot tell is None."""
        return dict(self._figures)

    def to_frame(self, by: Literal["day", "cycle"] | None = None) -> Any:
        """Return the history as a DataFrame, by 'day' or by 'cycle'. By default it is by day if the logs have dates."""
        if by is not None:
            check_choice("by", by, ["day", "cycle"])
        return data_frame(self._battery.table(by))

    def summary(self) -> str:
        """Return the verdict and the figures, as a few lines of text."""
        facts = [f"{label:11}{text}".replace("±", "+/-") for label, text in wording.facts(self._battery).items()]
        return "\n".join([f"{self.grade.capitalize()}.", *wording.verdict(self._battery), "", *facts])

    def to_html(self, path: PathLike) -> None:
        """Write the report: one file, which needs no network."""
        from casmhe.ageing.report import report_html

        page = report_html(self._battery)
        with replacing(path) as file:
            file.write(page)
