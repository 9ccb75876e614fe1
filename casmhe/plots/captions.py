"""Words that figures share with summaries. This needs no matplotlib."""

from collections.abc import Mapping
from typing import Any


def alarm_lines(cells: Mapping[str, Any]) -> dict[int, str]:
    """From the table of a string's cells: a line for each that has an alarm, by its number."""
    pairs = zip(cells["cell"], cells["alarm"], strict=True)
    return {int(cell): f"cell {cell}: {alarm}" for cell, alarm in pairs if alarm}
