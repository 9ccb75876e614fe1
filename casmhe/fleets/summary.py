"""A fleet's summary: its table, and the page that ranks its batteries."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from casmhe.ageing.wording import GRADES

WEAK_CAPACITY, WEAK_RESISTANCE = 0.95, 1.2  # of the median of its kind
NUMBERS = ("rows", "final_soc", "final_soc_std", "capacity_ah", "r0_ohm", "r0_factor")
COLUMNS = ("log", "status", "weak", *NUMBERS, "faults", "result", "message", "check")
HEALTH_NUMBERS = (
    *("capacity_std_ah", "rated_ah", "soh", "soh_std", "r0_factor_std", "cycles", "cycles_std"),
    *(f"{unit}_left{end}" for unit in ("cycles", "days") for end in ("", "_low", "_high")),
)
HEALTH_COLUMNS = ("grade", *HEALTH_NUMBERS, "verdict", "report")


def table_of(rows: list[dict[str, Any]], *, health: bool) -> Any:
    """Tabulate each log's line. Its `kind` is the same for those of one cell and pack, which are compared."""
    import pandas as pd

    columns = [*COLUMNS, *(HEALTH_COLUMNS if health else ())]
    table = pd.DataFrame(rows).reindex(columns=[*columns, "skipped", "kind"])
    numbers = [name for name in columns if name in (*NUMBERS, *HEALTH_NUMBERS)]
    table = table.astype(dict.fromkeys(numbers, float))
    for name in (name for name in (*columns, "kind") if name not in numbers):
        table[name] = [text if isinstance(text, str) else "" for text in table[name]]
    return table.assign(weak=_weaknesses(table)).drop(columns="kind")


def _weaknesses(table: Any) -> list[str]:
    """Describe what is weak in each battery: against those of its kind, and then a string's own cells with an alarm."""

    def reasons(capacity: float, resistance: float, cells: str) -> Iterator[str]:
        if capacity < WEAK_CAPACITY:
            yield f"capacity {capacity - 1:+.0%}"
        if resistance > WEAK_RESISTANCE:
            yield f"resistance {resistance - 1:+.0%}"
        if cells:
            yield cells

    shares = (table[name] / table.groupby("kind")[name].transform("median") for name in ("capacity_ah", "r0_factor"))
    return [" and ".join(reasons(*each)) for each in zip(*shares, table["weak"], strict=True)]


def index_html(table: Any, end_of_life: float) -> str:
    from casmhe.ageing.report import page

    rows = [{name: x if x == x else None for name, x in row.items()} for row in table.to_dict("records")]
    batteries = [row for row in rows if row["status"] == "ok"]
    batteries.sort(key=lambda row: (GRADES.index(row["grade"]), row["soh"] or np.inf))
    failed = [row for row in rows if row["status"] != "ok"]
    counts = Counter(row["grade"] for row in batteries) + Counter(failed=len(failed))
    overview = (
        f"{len(rows)} {'log' if len(rows) == 1 else 'logs'}. "
        + "; ".join(f"{n}: {k}" for n, k in counts.items()).capitalize()
        + "."
    )
    return page("fleet.html", overview=overview, batteries=batteries, failed=failed, end_of_life=end_of_life)
