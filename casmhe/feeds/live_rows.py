"""Estimate the rows of a live battery, hand them to the journal, and word each as a state to publish."""

from collections import Counter
from datetime import UTC, datetime
from math import isnan
from typing import Any

import numpy as np

from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.feeds.journal import Journal
from casmhe.feeds.outputs import Output
from casmhe.feeds.pairing import Row
from casmhe.feeds.single_rows import result_row
from casmhe.io.pipes import JUDGED_ROWS
from casmhe.io.reading import sign
from casmhe.limits.power_and_energy import LimitRequest
from casmhe.pack.layout import impossibility, pack_by_voltage


class LiveRows:
    def __init__(
        self, estimator: PackEstimator, request: LimitRequest | None, journal: Journal, output: Output | None
    ) -> None:
        self.estimator, self.journal, self.statuses = estimator, journal, Counter[str]()
        self.state: dict[str, Any] = {}  # of the last row
        self.has_wrong_sign: bool | None = None  # None until the voltage has clearly shown it
        self._request, self._output, self._recent = request, output, list[Row]()

    def objection(self, row: Row) -> str | None:
        """Say why a new state should not start from this row: it would keep a wrong unit or pack for good."""
        estimator = self.estimator
        if not estimator.engine.is_fresh:
            return None
        if not row.voltage_v > 0:
            return "there is no voltage yet"
        time_s, current_a, voltage_v = np.array(row[:3])[:, None]
        pack = estimator.known_pack or pack_by_voltage(estimator.cell, voltage_v, current_a)
        return impossibility(estimator.cell, time_s, current_a / pack.parallel, voltage_v / pack.series, pack)

    def take(self, row: Row) -> None:
        estimator, time_s = self.estimator, self.estimator.since_origin_s(row.date_s)
        columns: dict[str, Any] = {}

        def answer() -> float:
            columns.update(result_row(estimator, self._request, time_s, *row[1:], None, None))
            columns["date"] = datetime.fromtimestamp(row.date_s, UTC).isoformat(timespec="milliseconds")
            if self._output:
                self._output.write_row(columns)
            return float(columns["soc"])

        self.journal.take(np.array([[time_s, row.current_a, row.voltage_v]]), answer)
        # A voltage that comes less often than the current is no fault, and nor is a row between two solves.
        harmless = ("predicted", "missing_voltage") if isnan(row.voltage_v) else ("predicted",)
        status = "+".join(word for word in columns["status"].split("+") if word not in harmless) or "ok"
        self.statuses[status] += 1
        self._judge_sign(row)
        self.state = columns | {"status": status} | self._bands(columns)

    def _judge_sign(self, row: Row) -> None:
        if self.has_wrong_sign is None and not isnan(row.voltage_v):
            self._recent.append(row)
        if len(self._recent) == JUDGED_ROWS:
            time_s, current_a, voltage_v, _ = np.array(self._recent).T
            seen = sign.from_voltage({"time": time_s, "current": current_a, "voltage": voltage_v})
            self.has_wrong_sign, self._recent = seen.sign < 0 if seen.clear else None, []

    def _bands(self, columns: dict[str, Any]) -> dict[str, float]:
        """Return the state of health, and the ends of each band of two standard deviations."""
        soc, band, cell = columns["soc"], 2 * columns["soc_std"], self.estimator.cell
        found = {"soc_low": max(soc - band, 0.0), "soc_high": min(soc + band, 1.0)}
        if "capacity_ah" in columns:
            rated_ah = (cell.rated_ah or cell.capacity_ah) * self.estimator.pack.parallel
            soh, std = columns["capacity_ah"] / rated_ah, columns["capacity_std_ah"] / rated_ah
            found |= {"soh": soh, "soh_std": std, "soh_low": max(soh - 2 * std, 0.0), "soh_high": soh + 2 * std}
        return found
