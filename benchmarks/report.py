"""A suite's settings and its output, and the clock that all suites share."""

import json
import os
import platform
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import casmhe

Row = dict[str, Any]


@dataclass
class Report:
    name: str
    out: Path
    quick: bool
    data: Path | None
    service: Path | None
    cells: Path | None = None
    tables: dict[str, list[Row]] = field(default_factory=dict)

    def table(self, title: str, rows: list[Row]) -> None:
        self.tables[title] = rows
        print(markdown(title, rows), flush=True)

    def skip(self, what: str, reason: str) -> None:
        self.table(what, [{"not measured": reason}])

    def path(self, suffix: str) -> Path:
        self.out.mkdir(parents=True, exist_ok=True)
        return self.out / f"{self.name}{suffix}"

    def save(self) -> None:
        tables = {"Machine": [machine() | {"quick": self.quick}], **self.tables}
        self.path(".json").write_text(json.dumps(tables, indent=1, default=float))
        self.path(".md").write_text("\n".join(markdown(title, rows) for title, rows in tables.items()))


def markdown(title: str, rows: list[Row]) -> str:
    def text(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([text(row.get(name, "")) for name in names] for row in rows)]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def machine() -> Row:
    info = Path("/proc/cpuinfo")
    cpu = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    row = {"cpu": cpu[1] if cpu else platform.processor(), "cores": os.cpu_count(), "system": platform.system()}
    row["python"] = platform.python_version()
    if shutil.which("cc"):
        row["cc"] = subprocess.run(["cc", "--version"], capture_output=True, text=True).stdout.splitlines()[0]
    wanted = {"casmhe", "casadi", "numpy", "do_mpc", "do-mpc", "filterpy"}
    return row | {package.name: package.version for package in metadata.distributions() if package.name in wanted}


def rows_of(log: casmhe.Log) -> list[tuple[float, float, float]]:
    return list(zip(*(log[name].tolist() for name in ("time_s", "current_a", "voltage_v")), strict=True))


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call(*arguments, **keywords)
    return time.perf_counter() - began, result


def spread(seconds: Iterable[float]) -> Row:
    median, p99, worst = 1e6 * np.percentile(list(seconds), [50, 99, 100])
    return {"median, us": median, "p99, us": p99, "worst, us": worst}


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
