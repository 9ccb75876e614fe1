"""Run a cell's model over a load."""

import warnings

import casadi as ca
import numpy as np

from casmhe.battery.cell import Cell
from casmhe.battery.circuit import Circuit, Condition, resting_hysteresis
from casmhe.battery.log import Log, steps_s
from casmhe.errors import CasmheWarning, InputError
from casmhe.graph.running import Array
from casmhe.graph.tracing import Values
from casmhe.mhe.system import Constants

_CHUNK = 1000


def replay(cell: Cell, log: Log, dt_s: Array, soc0: float, soc: Array | None = None) -> dict[str, Array]:
    """The model's SOC, voltage and elements at each row, from rest. With `soc`, it is held to that path."""
    constants = Constants()
    circuit = Circuit(cell, constants)
    condition = Condition(circuit.cubics)
    state, row = ca.SX.sym("x", len(circuit.states)), ca.SX.sym("row", 6)
    x = circuit.advance(Values(zip(circuit.states, ca.vertsplit(state), strict=True)), row[:2], row[4], condition)
    if soc is not None:
        x["soc"] = row[5]
    out = Values(soc=x.soc, voltage_v=circuit.voltage_v(x, row[2:4], condition)) | circuit.elements(
        x, row[2:4], condition
    )
    results = [ca.vcat([x[name] for name in circuit.states]), ca.vcat(list(out.values()))]
    run = ca.Function("row", [state, row], ca.substitute(results, [constants.symbols], [constants.values]))
    run = run.mapaccum(_CHUNK)

    temperature_c = np.nan_to_num(log.columns.get("temperature_c", np.full(len(log), np.nan)), nan=cell.reference_c)
    u = np.column_stack([log["current_a"], temperature_c])
    drive = np.vstack([u[:1], u[:-1]]) if cell.current_flows == "until_next_row" else u
    rows = np.column_stack([drive, u, dt_s, dt_s if soc is None else soc])
    rows = np.pad(rows, [(0, -len(rows) % _CHUNK), (0, 0)])
    now = [{"soc": soc0, "hysteresis": resting_hysteresis(soc0)}.get(name, 0) for name in circuit.states]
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
        message = (
            f"the cell is {'full' if model['soc'][outside[0]] > 1 else 'empty'} at {log['time_s'][outside[0]]:g} s"
        )
        warnings.warn(f"{message}, so the simulation ends there", CasmheWarning, stacklevel=3)
        return log[: outside[0]]
    return log
