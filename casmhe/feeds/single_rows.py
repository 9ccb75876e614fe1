"""Estimate one row of a feed."""

from typing import Any

from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.result import in_order
from casmhe.limits.power_and_energy import LimitRequest


def result_row(estimator: PackEstimator, request: LimitRequest | None, *readings: Any) -> dict[str, Any]:
    """Take the readings as `PackEstimator.step` does, and return a result's columns, with any limits."""
    columns: dict[str, Any] = in_order(estimator.step(*readings).to_dict())
    if request:
        columns |= estimator.limits(request)
    return columns
