"""Migrate state files of format versions 1, 2 and 5, and observer files of version 1.

Everything here describes an earlier release, and so stays as it is when the estimator changes.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from casmhe.io.files import digest
from casmhe.io.state_quantities import in_physical_terms
from casmhe.methods.saved_settings import differing

INPUTS = ["current_a", "temperature_c"]
ENTRY = ["mean_current_a", "mean_temperature_c", *INPUTS, "voltage_v", "voltage_v_weight", "duration_s", "doubt_s2"]
FILLED = len(ENTRY)  # the next place: 0 for padding, 1 for a row, 2 for the row that opened the window
RIPPLE = [f"ripple_{tau_s}s_as" for tau_s in (150, 35, 10, 3, 1)]
RIPPLE += ["charge_moment_as2", "throughput_as", "hysteresis_forgotten", "hysteresis_gained"]
# Version 1 did not name a built-in cell, so it is known by its numbers.
BUILT_IN_DIGESTS = {
    "de24628b8ca4c74f": "paper",
    "8520128b8c543853": "paper-guess",
    "1070f23d4b256fda": "panasonic-18650pf",
    "750379720b18bfb2": "lg-hg2",
}
# From version 2 to 3.
KEPT = ["chill", "ohmic", "slow", "capacity", "offset", "soc", "v1_v", "v2_v", "v3_v", "hysteresis", "model_error_v"]
OCV_ERROR_STD_V = 0.005
NO_LOGGER_TRAITS = {"finest_load": 0.0, "zero_for_s": 0.0, "mismatch": 0.0}


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Migrate raw state vectors to version 2. Raise LookupError, TypeError or ValueError if they are damaged."""
    given = content["settings"]
    settings = {name: value for name, value in given.items() if not name.endswith(("variables", "terms"))}
    estimators, terms = {}, {}
    for part, prefix in ({"slow": "slow.", "main": ""} if "slow.variables" in given else {"main": ""}).items():
        own, vectors = _with_prefix(given, prefix), _with_prefix(content["state"], prefix)
        variables = own["variables"]
        if "schedule" not in own:
            settings["free"] = _free(variables)  # an EKF's was told by its variables alone
        if own.get("terms"):
            terms[part] = {"quantities": _quantities(variables), "fingerprints": own["terms"]}
        if any(number != 0 for vector in vectors.values() for number in vector) or not vectors["now"]:
            estimators[part] = _snapshot(_Vectors(vectors, variables), own, content["cell"]["capacity_ah"])
    return {
        "soc0": content["soc0"],
        "origin_s": content["origin_s"],
        "estimators": estimators,
        "settings": settings,
        "chosen": differing(settings, _defaults(settings["method"])),
        "terms": terms,
        "built_in": BUILT_IN_DIGESTS.get(digest(content["cell"] | {"source": ""})),
        "cell": content["cell"],
    }


def _with_prefix(named: dict[str, Any], prefix: str) -> dict[str, Any]:
    own = {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}
    return {name: value for name, value in own.items() if "." not in name}


def _free(variables: list[str]) -> str:
    return {"chill": "health", "r0_0": "all", "r0_shift": "constants", "soc": "states"}[variables[0]]


def _quantities(variables: list[str]) -> list[str]:
    """List what the user's terms could read, in the order that their fingerprints rest on."""
    pair_v = [name for name in ("v1_v", "v2_v", "v3_v") if name in variables]
    names = ["soc", "voltage_v", "r0_ohm"]
    names += [element for i in range(1, len(pair_v) + 1) for element in (f"r{i}_ohm", f"c{i}_f")]
    names += [name for name in (*pair_v, "hysteresis") if name in variables] + INPUTS
    return [*names, "capacity_ah", "offset_a", "model_error_v"] if _free(variables) == "health" else names


def _defaults(method: str) -> dict[str, Any]:
    def sliding(gaps: list[int], solve_every: int = 1) -> dict[str, Any]:
        return {"schedule": {"kind": "sliding", "gaps": gaps, "solve_every": solve_every}}

    mhe: dict[str, Any] = {"filters": [], "free": "all", "solver": "ipopt", "hessian": "gauss-newton", "iterations": 1}
    mhe |= {"arrival": "fixed", "arrival_weight": 1, "lifting": "condensed", "positivity": "constraint"}
    mhe |= {"huber": None, "ipopt_options": {}}
    multirate = [1] * 5 + [20] * 25
    adaptive = {"kind": "adaptive", "horizon": 30, "every": 20, "longest_wait": 100, "misfit": 1, "variability": 1.5}
    slow = {f"slow.{name}": value for name, value in (mhe | sliding(multirate, solve_every=20)).items()}
    defaults: dict[str, dict[str, Any]] = {
        "robust": mhe | sliding([1] * 10) | {"free": "health", "arrival": "kalman", "huber": 2, "solver": "rti"},
        "standard": mhe | sliding([1] * 30),
        "multirate": mhe | sliding(multirate),
        "parallel": slow | mhe | sliding([2] * 30) | {"free": "states"},
        "adaptive": mhe | {"schedule": adaptive},
        "filtered": mhe | sliding([20] * 30) | {"filters": ["mean"]},
        "ekf": {"free": "health"},
    }
    return {"method": method, **defaults.get(method, {})}  # a method that the user renamed has none


class _Vectors(dict[str, Any]):
    """One estimator's vectors. A null stood for NaN, which only a lost estimate's prior can hold, and never uses."""

    def __init__(self, vectors: dict[str, Any], variables: list[str]) -> None:
        super().__init__(vectors)
        self.variables = variables
        if self.flag("lost"):
            for name in {"mean", "root", "start"} & set(vectors):
                self[name] = [number or 0.0 for number in vectors[name]]

    def numbers(self, name: str) -> list[float]:
        return [float(number) for number in self[name]]

    def number(self, name: str) -> float:
        (number,) = self.numbers(name)
        return number

    def flag(self, name: str) -> bool:
        return {0.0: False, 1.0: True}[self.number(name)]

    def by_input(self, name: str) -> dict[str, float]:
        return dict(zip(INPUTS, self.numbers(name), strict=True))

    def by_output(self, name: str) -> dict[str, float]:
        return {"voltage_v": self.number(name)}

    def by_variable(self, name: str) -> dict[str, float]:
        return dict(zip(self.variables, self.numbers(name), strict=True))


def _snapshot(old: _Vectors, settings: dict[str, Any], capacity_ah: float) -> dict[str, Any]:
    if not old.flag("started"):
        raise ValueError("it has numbers, yet has taken no row")
    mean, variance = old.by_variable("now"), old.by_variable("variance")
    estimate = {name: asdict(x) for name, x in in_physical_terms(mean, variance, capacity_ah).items()}
    memory: dict[str, Any] = {
        "belief": {"mean": mean, "variance": variance, "lost": old.flag("lost")},
        "screening": _screening(old),
        "prior": _prior(old),
    }
    if "schedule" in settings:
        memory["pace"] = {"rows_since_sample": old.number("waited"), "schedule": _schedule(old, settings["schedule"])}
        memory["multipliers"] = old.numbers("duals") if settings["solver"] == "ipopt" else []
        memory["window"] = _window(old, settings)
    return {
        "time_s": old.number("clock"),
        "inputs": old.by_input("u"),
        "estimate": estimate,
        "lost": old.flag("lost"),
        "memory": memory,
    }


def _screening(old: _Vectors) -> dict[str, Any]:
    last_output, output_before_last = old.numbers("recent_y")
    return {
        "started": old.flag("started"),
        "must_reopen": False,
        "clock": {
            "time_s": old.number("clock"),
            "last_stamp_s": old.number("last_time"),
            "rows_in_past": old.number("late_rows"),
            "usual_step_s": old.number("usual_dt"),
        },
        "last_input": {"u": old.by_input("u"), "unknown_for_s": old.number("blind_s")},
        "swings": {
            "steady_load": old.number("held_u"),
            "last_output": last_output,
            "output_before_last": output_before_last,
            "level": old.number("level"),
            "least_step": old.number("swing_size"),
            "direction": old.number("swing_sign"),
            "reversals": old.number("swings"),
            "stuck": old.flag("stuck_input"),
        },
        "overrun": old.number("overrun"),
        "outputs": {
            "mean_square_error": old.by_output("scatter"),
            "misfit": old.by_output("misfit"),
            "jump": {"rows": old.by_output("jumps"), "duration_s": old.by_output("jump_s")},
            "standstill": {
                "value": old.by_output("last_y"),
                "repeats": old.by_output("repeats"),
                "expected_change": old.by_output("unanswered"),
                "stuck": old.by_output("stuck"),
            },
        },
    }


def _prior(old: _Vectors) -> dict[str, Any]:
    n, is_fixed = len(old.variables), "full" in old
    columns, rows = np.diag_indices(n) if is_fixed else np.triu_indices(n)  # the lower triangle, column by column
    root = np.zeros((n, n))
    for row, column, number in zip(rows, columns, old.numbers("root"), strict=True):
        root[row, column] = number
    if not (np.diag(root).all() or old.flag("lost")):
        raise ValueError("the prior has no spread")
    prior = {
        "mean": old.by_variable("mean"),
        "root": dict(zip(old.variables, root.tolist(), strict=True)),
        "warm_start": old.by_variable("start" if "schedule" in old else "mean"),
    }
    return {**prior, "has_absorbed": old.flag("full"), "doubt_s2": old.number("doubt")} if is_fixed else prior


def _schedule(old: _Vectors, schedule: dict[str, Any]) -> dict[str, Any]:
    if schedule["kind"] == "adaptive":
        last, *changes, squares, refill = old.numbers("schedule")
        return {
            "last_sample": {"voltage_v": last},
            "changes": changes,
            "squared_surprise": squares,
            "samples_to_refill": refill,
        }
    if schedule["kind"] == "automatic":
        *numbers, seen = old.numbers("schedule")
        return {"past_outputs": {"voltage_v": numbers[:120]}, "mean_changes": numbers[120:], "rows_seen": seen}
    return {{"sliding": "samples_until_solve", "cycling": "gap_index"}[schedule["kind"]]: old.number("schedule")}


def _window(old: _Vectors, settings: dict[str, Any]) -> dict[str, Any]:
    rooms: list[float] = []
    nodes = []  # newest first
    while f"head{len(rooms)}" in old or not rooms:
        head, body = old.numbers(f"head{len(rooms)}"), old.numbers(f"body{len(rooms)}")
        nodes += [np.array(head), *np.reshape(body, (-1, len(head)))[::-1]]
        rooms.append(old.number(f"room{len(rooms)}"))
    schedule = settings["schedule"]
    if len(nodes) != (schedule.get("horizon") or len(schedule["gaps"])):
        raise ValueError("the window has lost or gained nodes")
    # Where every row is a sample, a node is one plain entry, and there is nothing to condense.
    condensed = settings["lifting"] == "condensed" and "mean" not in settings["filters"] and len(nodes[-1]) > FILLED + 1
    names = [*ENTRY, "filled", *RIPPLE] if condensed else [*ENTRY, "filled"]
    oldest_first = reversed(list(enumerate(nodes)))
    entries = [(age, *entry) for age, node in oldest_first for entry in node.reshape(-1, len(names))]
    table = np.array([entry for entry in entries if entry[1 + FILLED]]).reshape(-1, 1 + len(names))
    rows = dict(zip(["samples_ago", *names], table.T.tolist(), strict=True))
    rows["opens_window"] = [filled - 1 for filled in rows.pop("filled")]
    return {"room": rooms, "rows": rows}


def from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Migrate a state to version 3, or an observer of version 1 to version 2. Raise as `from_version_1` does.

    Screening has gained the logger's traits. The model of health has lost `wobble`, which was a passing error of R0,
    and has gained `ocv_error_v`.
    """
    estimators = {}
    for part, snapshot in content["estimators"].items():
        memory = snapshot["memory"] | {"screening": snapshot["memory"]["screening"] | {"habits": NO_LOGGER_TRAITS}}
        estimators[part] = snapshot | {"memory": memory}
        if "cell" in content and "wobble" in memory["belief"]["mean"]:
            estimators[part] = _with_new_health(estimators[part])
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
    """Put `ocv_error_v` in place of `wobble`, in the variables' order, whatever that of the file's keys."""
    return {name: old[name] for name in KEPT if name in old} | {"ocv_error_v": ocv_error_v}


def _root(old: dict[str, list[float]]) -> dict[str, list[float]]:
    """Return a lower triangle with the same covariance between the variables that remain."""
    own_column = OCV_ERROR_STD_V * np.eye(len(old) + 1)[-1]
    rows = _swapped({name: np.append(row, 0) for name, row in old.items()}, own_column)
    lower = np.linalg.qr(np.array(list(rows.values())).T).R.T
    return dict(zip(rows, (lower * np.copysign(1, np.diag(lower))).tolist(), strict=True))


def flatten_circuit_states(content: dict[str, Any]) -> None:
    """Migrate a state from version 5 to 6, in place: an operating point lists its elements' states in one row."""
    for snapshot in content["estimators"].values():
        if point := snapshot["memory"].get("standing"):
            state = point["state"]
            point["state"] = {"soc": state["soc"], "others": [*state["pair_v"], *state["hysteresis"]]}
