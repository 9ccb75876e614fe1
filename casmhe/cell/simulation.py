"""Simulation of a cell's circuit over a load."""

import warnings
from dataclasses import replace

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput, Circuit
from casmhe.cell.elements.base import CELL_TEMPERATURE, is_thermal
from casmhe.cell.elements.view import UNREAD_C
from casmhe.cell.measured_log import Log, column_or_nan, steps_s
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError
from casmhe.graph.expressions import Array, clip, stacked
from casmhe.graph.over_rows import over_rows
from casmhe.graph.records import Layout
from casmhe.graph.tracing import Constants
from casmhe.mhe.system import Interval

TRUTHS = ("soc", "r0_ohm", "r1_ohm", "c1_f")


def replay(
    cell: Cell, log: Log, dt_s: Array, soc0: float, soc: Array | None = None, flowed_a: Array | None = None
) -> dict[str, Array]:
    """Return the model's voltage, its `rest_v`, and the circuit's columns at each row, from rest.

    With `soc`, it is held to that path. `flowed_a` is the current over each step, where that is not the logged one.
    A thermal element starts at the log's first temperature, and knows no later one.
    """
    constants = Constants()
    circuit = Circuit(cell, constants)
    layout, condition = Layout(circuit.state({})), circuit.nominal
    state, row = ca.SX.sym("x", layout.size), ca.SX.sym("row", 6)
    interval, inputs, held_soc = Interval(drive=row[:2], duration_s=row[4]), CellInput.of(row[2:4]), row[5]
    values = circuit.values(circuit.advance(layout.unpack(state), interval, condition))
    bounded = {name: each for name, each in circuit.states.items() if each.is_bounded and name != "soc"}
    x = circuit.state(values | {name: clip(values[name], each.lower, each.upper) for name, each in bounded.items()})
    if soc is not None:
        x = replace(x, soc=held_soc)
    out = circuit.columns(x, inputs, condition) | {"voltage_v": circuit.voltage_v(x, inputs, condition)}
    out["rest_v"] = circuit.rest_v(x, inputs, condition)

    temperature_c = column_or_nan(log, "temperature_c")
    if circuit.thermal_states:
        u = np.column_stack([log["current_a"], np.nan_to_num(column_or_nan(log, "ambient_c"), nan=UNREAD_C)])
    else:
        u = np.column_stack([log["current_a"], np.nan_to_num(temperature_c, nan=cell.reference_c)])
    drive = np.vstack([u[:1], u[:-1]]) if cell.current_flows == "until_next_row" else u
    if flowed_a is not None:
        drive = np.column_stack([flowed_a, drive[:, 1]])
    rows = np.column_stack([drive, u, dt_s, dt_s if soc is None else soc])
    first = circuit.at_rest(soc0, CellInput.of(ca.SX(u[0])), ca.SX(temperature_c[0]))
    results = layout.pack(x), stacked(*out.values())
    table = over_rows(state, row, *results, constants, constants.evaluate(layout.pack(first)), rows)
    return dict(zip(out, table.T, strict=True))


def simulate(cell: Cell, profile: Log, *, soc0: float, noise_v: float, seed: int) -> Log:
    if not np.isfinite(profile["current_a"]).all():
        raise InputError(f"{profile.name} has rows without a current; fill or drop them")
    model = replay(cell, profile, steps_s(profile), soc0)
    columns = {name: profile[name] for name in ("time_s", "current_a")}
    columns["voltage_v"] = model["voltage_v"] + np.random.default_rng(seed).normal(0, noise_v, len(profile))
    columns |= {name: profile[name] for name in ("temperature_c", "ambient_c") if name in profile}
    if any(map(is_thermal, cell.elements)):
        columns["temperature_c"] = model[CELL_TEMPERATURE]
    truths = [*TRUTHS, *(name for element in cell.elements for name in element.states)]
    log = Log(columns | {f"true_{name}": model[name] for name in truths}, "simulation")
    outside = np.flatnonzero(np.abs(model["soc"] - 0.5) > 0.505)
    if outside.size:
        end = "full" if model["soc"][outside[0]] > 1 else "empty"
        message = f"the cell is {end} at {log['time_s'][outside[0]]:g} s"
        warnings.warn(f"{message}, so the simulation ends there", CasmheWarning, stacklevel=3)
        return log[: outside[0]]
    return log
