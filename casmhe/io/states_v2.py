"""Migrate a state of format version 2 to version 3, and an observer of version 1 to version 2.

Screening has gained the logger's habits. The model of health has lost `wobble`, which was a passing error of R0, and
has gained `ocv_error_v`.
"""

from typing import Any

import numpy as np

KEPT = ["chill", "ohmic", "slow", "capacity", "offset", "soc", "v1_v", "v2_v", "v3_v", "hysteresis", "model_error_v"]
OCV_ERROR_STD_V = 0.005
NO_HABITS = {"finest_load": 0.0, "zero_for_s": 0.0, "mismatch": 0.0}


def from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Raises a LookupError, TypeError or ValueError if the content is damaged."""
    estimators = {}
    for half, snapshot in content["estimators"].items():
        memory = snapshot["memory"] | {"screening": snapshot["memory"]["screening"] | {"habits": NO_HABITS}}
        estimators[half] = snapshot | {"memory": memory}
        if "cell" in content and "wobble" in memory["belief"]["mean"]:
            estimators[half] = _with_new_health(estimators[half])
    return content | {"estimators": estimators}


def _with_new_health(snapshot: dict[str, Any]) -> dict[str, Any]:
    estimate = snapshot["estimate"] | {"ocv_error_v": {"value": 0.0, "std": OCV_ERROR_STD_V}}
    del estimate["r0_wobble_factor"]
    memory = dict(snapshot["memory"])
    belief, prior = memory["belief"], memory["prior"]
    variance = _swapped(belief["variance"], OCV_ERROR_STD_V**2)
    memory["belief"] = belief | {"mean": _swapped(belief["mean"], 0.0), "variance": variance}
    points = {name: _swapped(prior[name], 0.0) for name in ("mean", "warm_start")}
    memory["prior"] = prior | points | {"root": _root(prior["root"])}
    if window := memory.get("window"):
        # The noise is only a warm start, which the next solve finds again.
        rows = {name: column for name, column in window["rows"].items() if not name.startswith("noise_in_")}
        memory["window"] = window | {"rows": rows}
    return snapshot | {"estimate": estimate, "memory": memory}


def _swapped(old: dict[str, Any], ocv_error_v: Any) -> dict[str, Any]:
    """In the order of the variables, whatever the order of the file's keys."""
    return {name: old[name] for name in KEPT if name in old} | {"ocv_error_v": ocv_error_v}


def _root(old: dict[str, list[float]]) -> dict[str, list[float]]:
    """A lower triangle with the same covariance between the variables that remain."""
    own_column = OCV_ERROR_STD_V * np.eye(len(old) + 1)[-1]
    rows = _swapped({name: np.append(row, 0) for name, row in old.items()}, own_column)
    lower = np.linalg.qr(np.array(list(rows.values())).T).R.T
    return dict(zip(rows, (lower * np.copysign(1, np.diag(lower))).tolist(), strict=True))
