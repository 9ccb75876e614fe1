"""The self-test of an export: a short log, with the answers that Python gives on CasADi's interpreter."""

import warnings
from copy import copy
from dataclasses import dataclass

import numpy as np

from casmhe.cell.measured_log import Log
from casmhe.cell.parameters import Cell
from casmhe.cell.simulation import simulate
from casmhe.codegen.scalar_c import braced
from casmhe.errors import CasmheWarning
from casmhe.estimation.estimator import Estimator
from casmhe.estimation.observer import Observer
from casmhe.estimation.power_limit_step import COLUMNS, PULSE_S
from casmhe.exporting.c_parts import REALS, render
from casmhe.graph.compiling import cache_only
from casmhe.graph.expressions import Array
from casmhe.graph.settings import Precision
from casmhe.mhe.method import Method
from casmhe.mhe.user_model import FlatModel, Model
from casmhe.pack.layout import Pack

TOLERANCES = {"double": 1e-6, "single": 2e-3}  # as shares of each answer's largest size
CELL_ROWS, MODEL_ROWS = 100, 15
TRUE_SOC, GUESSED_SOC = 0.7, 0.6
INPUT_LEVELS = (1.0, 0.0, 300.0)  # a model does not say what its inputs may be, so the first that works is taken


@dataclass(frozen=True)
class _Case:
    start: str  # the arguments of casmhe_init after the state
    calls: list[str]  # C that takes `row`
    rows: Array
    answers: dict[str, Array]  # by the C that reads each


def self_test(source: Cell | Model, method: Method, pack: Pack, cell_voltages: bool, precision: Precision) -> str:
    with cache_only(True), warnings.catch_warnings(action="ignore", category=CasmheWarning):
        case = _of_model(source, method) if isinstance(source, Model) else _of_cell(source, method, pack, cell_voltages)
    answers = np.column_stack(list(case.answers.values()))
    if not np.isfinite(answers).all():
        message = "the model has no value for the inputs of the self-test, so make check will fail; test it on a log"
        warnings.warn(message, CasmheWarning, stacklevel=3)
    values = {
        "real": REALS[precision],
        "start": case.start,
        "calls": "".join(f"  {line}\n" for line in case.calls),
        "found": "".join(f"  found[{i}] = {text};\n" for i, text in enumerate(case.answers)),
        "row_count": len(case.rows),
        "readings": case.rows.shape[1],
        "answer_count": len(case.answers),
        "rows": ",\n  ".join(map(braced, case.rows.tolist())),
        "answers": ",\n  ".join(map(braced, answers.tolist())),
        "tolerances": braced((TOLERANCES[precision] * np.abs(answers).max(axis=0)).tolist()),
    }
    return render("check_c", values)


def _of_cell(cell: Cell, method: Method, pack: Pack, cell_voltages: bool) -> _Case:
    log = _drive(cell, pack, cell_voltages)
    low_v, high_v = round(float(cell.ocv_v(0.0)), 2), round(float(cell.ocv_v(1.0)), 2)
    estimator, answers = Estimator(cell, method, soc0=GUESSED_SOC, pack=str(pack)), []
    for row in zip(*log.columns.values(), strict=True):
        now = estimator.step(*row[:4], cells_v=row[4:] or None)
        may = estimator.limits(min_voltage_v=low_v, max_voltage_v=high_v)
        answer = {f"now.{name}": getattr(now, name) for name in ("soc", "soc_std", "voltage_v", "r0_ohm")}
        answer |= {f"may.{name}": may[name] for name in COLUMNS}
        answers.append(answer | ({"cells[1].soc": estimator.cells.soc[1]} if cell_voltages else {}))
    calls = [
        "casmhe_allowance may;",
        *(["casmhe_cell cells[CASMHE_CELLS];"] if cell_voltages else []),
        f"if (casmhe_step(state, work, row[0], row[1], row[2], row[3], {'row + 4, ' * cell_voltages}&now)) return 1;",
        f"if (casmhe_limits(state, work, {low_v}, {high_v}, NAN, {PULSE_S}, &may)) return 1;",
        *(["if (casmhe_cells(state, work, cells)) return 1;"] if cell_voltages else []),
    ]
    columns = {name: np.array([answer[name] for answer in answers]) for name in answers[0]}
    return _Case(f", {GUESSED_SOC}", calls, np.column_stack(list(log.columns.values())), columns)


def _drive(cell: Cell, pack: Pack, cell_voltages: bool) -> Log:
    """Simulate some minutes of a varying load, with a gap, a spike, and a missing reading of each kind."""
    row = np.arange(CELL_ROWS)
    load = {
        "time_s": 3.0 * row + 600 * (row >= 80),
        "current_a": cell.capacity_ah * np.where((row < 3) | (abs(row - 80) < 3), 0, 0.2 + 0.4 * np.sin(row // 4)),
        "temperature_c": np.full(CELL_ROWS, cell.reference_c - 3),
    }
    voltage_v = simulate(cell, Log(load), soc0=TRUE_SOC, noise_v=cell.noise.voltage_v, seed=0)["voltage_v"]
    voltage_v[30], voltage_v[50] = np.nan, 1.1 * voltage_v[50]
    load["current_a"][40] = load["temperature_c"][45] = np.nan
    columns = {
        "time_s": load["time_s"],
        "current_a": pack.parallel * load["current_a"],
        "voltage_v": pack.series * voltage_v,
        "temperature_c": load["temperature_c"],
    }
    if cell_voltages:
        offsets_v = np.linspace(-0.01, 0.01, pack.series)
        columns |= {f"cell{i}_v": voltage_v + offset_v for i, offset_v in enumerate(offsets_v, 1)}
    return Log({name: np.round(column, 5) for name, column in columns.items()})


def _of_model(model: Model, method: Method) -> _Case:
    """Read the outputs a little off what the model predicts for steady inputs."""
    entries, observer, time_s = FlatModel(model), Observer(model, method), np.arange(MODEL_ROWS, dtype=float)
    for level in INPUT_LEVELS:
        table = {"time_s": time_s} | {name: np.full(MODEL_ROWS, level) for name in entries.inputs}
        predicted = copy(observer).run(table | {name: np.full(MODEL_ROWS, np.nan) for name in entries.outputs})
        table |= {name: predicted[name].to_numpy() * (1 + 0.01 * np.sin(time_s)) for name in entries.outputs}
        result = copy(observer).run(table)
        is_sound = (result.status != "failed") & np.isfinite(list(table.values())).all(axis=0)
        names = [name + end for name in entries.variables for end in ("", "_std") if name + end in result]
        answers = {f"now.{name}": np.where(is_sound, result[name], np.nan) for name in names}
        if np.isfinite(list(answers.values())).all():
            break
    calls = [
        f"const casmhe_readings readings = {{{', '.join(f'row[{i}]' for i in range(1, len(table)))}}};",
        "if (casmhe_step(state, work, row[0], &readings, &now)) return 1;",
    ]
    return _Case("", calls, np.column_stack(list(table.values())), answers)
