"""Simulation of a cell's circuit over a load."""

import warnings
from dataclasses import replace

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput, Circuit, resting_hysteresis
from casmhe.cell.measured_log import Log, steps_s
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError
from casmhe.graph.expressions import Array
from casmhe.graph.records import Layout
from casmhe.graph.tracing import Constants
from casmhe.mhe.system import Interval

_CHUNK = 1000


def replay(
    cell: Cell, log: Log, dt_s: Array, soc0: float, soc: Array | None = None, flowed_a: Array | None = None
) -> dict[str, Array]:
    """Return the model's SOC, voltage and elements at each row, from rest.

    With `soc`, it is held to that path. `flowed_a` is the current over each step, where that is not the logged one.
    """
    constants = Constants()
    circuit = Circuit(cell, constants)
    layout, condition = Layout(circuit.state(soc=0)), circuit.nominal
    state, row = ca.SX.sym("x", layout.size), ca.SX.sym("row", 6)
    interval, inputs, held_soc = Interval(drive=row[:2], duration_s=row[4]), CellInput.of(row[2:4]), row[5]
    x = circuit.advance(layout.unpack(state), interval, condition)
    if soc is not None:
        x = replace(x, soc=held_soc)
    out = {"soc": x.soc, "voltage_v": circuit.voltage_v(x, inputs, condition)}
    out |= circuit.elements(x.soc, inputs.temperature_c, condition)
    results = [layout.pack(x), ca.vcat(list(out.values()))]
    run = ca.Function("row", [state, row], ca.substitute(results, [constants.symbols], [constants.values]))
    run = run.mapaccum(_CHUNK)

    temperature_c = np.nan_to_num(log.columns.get("temperature_c", np.full(len(log), np.nan)), nan=cell.reference_c)
    u = np.column_stack([log["current_a"], temperature_c])
    drive = np.vstack([u[:1], u[:-1]]) if cell.current_flows == "until_next_row" else u
    if flowed_a is not None:
        drive = np.column_stack([flowed_a, drive[:, 1]])
    rows = np.column_stack([drive, u, dt_s, dt_s if soc is None else soc])
    rows = np.pad(rows, [(0, -len(rows) % _CHUNK), (0, 0)])
    now = layout.pack(circuit.state(soc=soc0, hysteresis=resting_hysteresis(soc0)))
    table = []
    for chunk in np.split(rows, len(rows) // _CHUNK):
        states, values = run(now, chunk.T)
        now = states[:, -1]
        table.append(values.full())
    return dict(zip(out, np.hstack(table)[:, : len(log)], strict=True))


def simulate(cell: Cell, profile: Log, *, soc0: float, noise_v: float, seed: int) -> Log:
    if not np.isfinite(profile["current_a"]).all():
        raise InputError(f"{profile.name} has rows without a current; fill or drop them")
    model = replay(cell, profile, steps_s(profile), soc0)
    columns = {name: profile[name] for name in ("time_s", "current_a")}
    columns["voltage_v"] = model["voltage_v"] + np.random.default_rng(seed).normal(0, noise_v, len(profile))
    if "temperature_c" in profile:
        columns["temperature_c"] = profile["temperature_c"]
    log = Log(columns | {f"true_{name}": model[name] for name in ("soc", "r0_ohm", "r1_ohm", "c1_f")}, "simulation")
    outside = np.flatnonzero(np.abs(model["soc"] - 0.5) > 0.505)
    if outside.size:
        end = "full" if model["soc"][outside[0]] > 1 else "empty"
        message = f"the cell is {end} at {log['time_s'][outside[0]]:g} s"
        warnings.warn(f"{message}, so the simulation ends there", CasmheWarning, stacklevel=3)
        return log[: outside[0]]
    return log
