"""Convert between a running estimator's state and the named quantities of a `Snapshot`."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.operating_point import OperatingPoint, operating_point_at
from casmhe.estimation.step import State, Step
from casmhe.graph.expressions import Array, LowerTriangle, Vector
from casmhe.graph.records import Axes, Layout, from_plain, mapped, to_plain
from casmhe.io.state_quantities import Uncertain, in_physical_terms, quantity_of
from casmhe.io.states import Snapshot
from casmhe.mhe.arrival import FLOOR, Prior
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.moving_horizon import MheState
from casmhe.mhe.system import Belief
from casmhe.mhe.window import Window

T = TypeVar("T")
AGREEMENT = 1e-9  # relative; another machine's exp() may differ in the last digit


def take_snapshot(step: Step, vector: Array, capacity_ah: float | None) -> Snapshot:
    """Name the numbers of a state. `capacity_ah` is the cell file's, or None for a user's own model."""
    state, axes = step.state.unpack(ca.DM(np.nan_to_num(vector, posinf=0, neginf=0))), step.dynamics.axes
    if not np.isfinite(vector).all():  # as a failed solve may leave the prior; starting anew replaces it
        state = replace(state, belief=replace(state.belief, lost=True))
    memory = {"belief": to_plain(state.belief, axes), "screening": to_plain(state.screening, axes)}
    if state.operating_point:
        memory["standing"] = to_plain(state.operating_point, axes)
    if state.check:
        memory |= {"frozen_rows": to_plain(state.frozen_rows, axes), "check": to_plain(state.check, axes)}
    if state.correlation is not None:
        memory["correlation"] = np.array(state.correlation).tolist()
    belief, screening = memory["belief"], memory["screening"]
    reported = replace(state.belief, variance=step.reported_variance(state.belief.variance, state.verdict))
    return Snapshot(
        time_s=screening["clock"]["time_s"],
        inputs=screening["last_input"]["u"],
        estimate=in_physical_terms(belief["mean"], to_plain(reported, axes)["variance"], capacity_ah),
        lost=belief["lost"],
        memory=memory | _plain_memory(step, state.memory),
    )


def restore_whole(step: Step, snapshot: Snapshot, capacity_ah: float | None) -> Array | None:
    """Return the state to the last digit; or None if the snapshot's memory is not of this model and window."""
    like, memory, axes = step.state.like, snapshot.memory, step.dynamics.axes
    try:
        screening = from_plain(like.screening, memory["screening"], axes)
        belief = from_plain(like.belief, memory["belief"], axes)
        state = State(
            screening=screening,
            belief=belief,
            memory=_memory_from_plain(step, memory, snapshot.inputs),
            operating_point=from_plain(like.operating_point, memory["standing"], axes)
            if "standing" in memory
            else _operating_point(step, belief, screening.last_input.u),
            frozen_rows=_stored_or_blank(like.frozen_rows, memory.get("frozen_rows"), axes),
            check=_stored_or_blank(like.check, memory.get("check"), axes),
            correlation=_correlation(like.correlation, memory.get("correlation")),
        )
        estimate = in_physical_terms(memory["belief"]["mean"], memory["belief"]["variance"], capacity_ah)
        return step.state.pack_numbers(state) if _estimates_agree(estimate, snapshot.estimate) else None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        return None


def restart_from_estimate(step: Step, snapshot: Snapshot, capacity_ah: float | None) -> Array:
    """Return a state with the snapshot's estimate and an empty window. A missing variable gets its first guess."""
    dynamics, guess, like = step.dynamics, step.system.first_guess, step.state.like
    u = ca.DM([snapshot.inputs[name] for name in dynamics.inputs])
    hint = math.nan if capacity_ah is None else snapshot.estimate["soc"].value
    mean = dynamics.constants.evaluate(guess.mean(hint, ca.SX(u), ca.SX.nan(len(dynamics.outputs))))
    std = dynamics.constants.evaluate(guess.std)
    for i, variable in enumerate(dynamics.variables):
        quantity = quantity_of(variable, capacity_ah)
        if quantity.name in snapshot.estimate:
            saved = quantity.variable(snapshot.estimate[quantity.name])
            mean[i], std[i] = saved.value, max(saved.std, FLOOR * std[i])
    screening = replace(
        like.screening,
        started=True,
        must_reopen=True,
        clock=replace(like.screening.clock, time_s=snapshot.time_s, last_stamp_s=snapshot.time_s),
        last_input=replace(like.screening.last_input, u=u),
    )
    belief = Belief(mean=ca.DM(mean), variance=ca.DM(std**2), lost=snapshot.lost)
    point = _operating_point(step, belief, u)
    return step.state.pack_numbers(replace(like, screening=screening, belief=belief, operating_point=point))


def _stored_or_blank(blank: T, plain: object, axes: Axes) -> T:
    """Hypotheses that were not stored start from the estimate, at the next row."""
    return blank if blank is None or plain is None else from_plain(blank, plain, axes)


def _correlation(blank: LowerTriangle | None, rows: object) -> LowerTriangle | None:
    """One that was not stored is found again by the next solve."""
    return (
        blank
        if blank is None or rows is None
        else ca.project(ca.DM(np.reshape(np.array(rows, dtype=float), blank.shape)), blank.sparsity())
    )


def _operating_point(step: Step, belief: Belief, u: Vector) -> OperatingPoint | None:
    """Work out the operating point of a state that stored none, as if it had seen no load."""
    if not isinstance(step.dynamics, CellDynamics):
        return None
    operating_point = operating_point_at(step.dynamics, mapped(ca.SX, belief), ca.SX(u))
    layout = Layout(operating_point)
    return layout.unpack(ca.DM(step.dynamics.constants.evaluate(layout.pack(operating_point))))


def _estimates_agree(found: dict[str, Uncertain], stated: dict[str, Uncertain]) -> bool:
    """Compare two estimates. They differ if a variable has kept its name, but has come to mean something else."""
    close = (math.isclose(found[name].value, stated[name].value, rel_tol=AGREEMENT) for name in found)
    return set(found) == set(stated) and all(close)


def _plain_memory(step: Step, memory: MheState | Prior) -> dict[str, Any]:
    axes = step.dynamics.axes
    if not isinstance(memory, MheState):
        return {"prior": to_plain(memory, axes)}
    return {
        "prior": to_plain(memory.prior, axes),
        "pace": to_plain(memory.sampling, axes),
        "multipliers": np.array(memory.multipliers).ravel().tolist(),
        "window": _window_as_table(memory.window),
    }


def _memory_from_plain(step: Step, plain: dict[str, Any], inputs: dict[str, float]) -> MheState | Prior:
    like: MheState | Prior = step.updater.blank
    axes = step.dynamics.axes
    if not isinstance(like, MheState):
        return from_plain(like, plain["prior"], axes)
    count = like.multipliers.numel()  # none with process noise, for which release 0.1.0 stored some
    return MheState(
        prior=from_plain(like.prior, plain["prior"], axes),
        sampling=from_plain(like.sampling, plain["pace"], axes),
        multipliers=ca.DM(np.reshape(plain["multipliers"], (count, 1))) if count else like.multipliers,
        window=_window_from_table(like.window, plain["window"], inputs),
    )


def _columns(lifting: Lifting) -> dict[str, int]:
    dynamics, at = lifting.dynamics, lifting.layout.positions
    groups = [
        (["duration_s", "doubt_s2"], at(lambda entry: (entry.interval.duration_s, entry.interval.doubt_s2))),
        ([f"mean_{name}" for name in dynamics.inputs], at(lambda entry: entry.interval.drive)),
        (dynamics.inputs + dynamics.outputs, at(lambda entry: (entry.reading.u, entry.reading.y))),
        ([f"{name}_weight" for name in dynamics.outputs], at(lambda entry: entry.reading.weight)),
        (["opens_window"], at(lambda entry: entry.opens_window)),
        (lifting.condenser.names if lifting.condenser else [], at(lambda entry: entry.interval.ripple)),
        (_noise_columns(lifting), at(lambda entry: entry.noise)),
    ]
    columns: dict[str, int] = {}
    for names, places in groups:
        for name, place in zip(names, places, strict=True):
            # A user's names may be the same as ours.
            columns[f"{name} {place}" if name in columns or name == "samples_ago" else name] = place
    return columns


def _noise_columns(lifting: Lifting) -> list[str]:
    return [f"noise_in_{lifting.dynamics.variables[i]}" for i in lifting.noisy]


def _window_as_table(window: Window) -> dict[str, Any]:
    """Tabulate the window, with a row for each entry that is no padding, oldest first."""
    layout, nodes = window.lifting.layout, window.nodes()
    (filled,) = layout.positions(lambda entry: entry.filled)
    entries = [np.array(node).reshape(-1, layout.size) for node in nodes]
    ages = np.repeat(np.arange(len(nodes))[::-1], [len(node) for node in entries])
    table = np.vstack(entries)
    real = table[:, filled] > 0
    rows = {name: table[real, place].tolist() for name, place in _columns(window.lifting).items()}
    rooms = [float(ca.DM(section.room)) for section in window.sections]
    return {"room": rooms, "rows": {"samples_ago": ages[real].tolist(), **rows}}


def _window_from_table(like: Window, plain: dict[str, Any], inputs: dict[str, float]) -> Window:
    layout, columns, rows = like.lifting.layout, _columns(like.lifting), plain["rows"]
    ages, blank_nodes = np.array(rows["samples_ago"]), like.nodes()
    # A migrated state has no estimate of the noise. It is only a warm start, so the next solve finds it again.
    rows = {name: np.zeros(len(ages)) for name in _noise_columns(like.lifting) if name in columns} | rows
    if set(rows) != {"samples_ago", *columns} or not np.isin(ages, range(len(blank_nodes))).all():
        raise ValueError("the table is of another window")
    table, padding = np.zeros((len(ages), layout.size)), np.zeros(layout.size)
    table[:, list(columns.values())] = np.array([rows[name] for name in columns]).reshape(len(columns), len(ages)).T
    table[:, layout.positions(lambda entry: entry.filled)] = 1
    u = [inputs[name] for name in like.lifting.dynamics.inputs]
    padding[layout.positions(lambda entry: (entry.interval.drive, entry.reading.u))] = u + u

    nodes = []
    for age, node in zip(reversed(range(len(blank_nodes))), blank_nodes, strict=True):
        real = table[ages == age]
        missing = node.numel() // layout.size - len(real)
        nodes.append(ca.DM(np.vstack([np.tile(padding, (missing, 1)), real]).ravel()))
    return like.holding(nodes, plain["room"])
