"""What `Estimator` and `Observer` share: a running program, and the meaning of its numbers."""

from dataclasses import dataclass
from types import TracebackType
from typing import Any, Self

import casadi as ca
import numpy as np

from casmhe.errors import InputError
from casmhe.graph.running import Array, Program
from casmhe.mhe.faults import Fault
from casmhe.mhe.machine import build, single
from casmhe.mhe.method import Method, Parallel
from casmhe.mhe.stepping import CULPRIT, FAULTS, ITERATIONS, OUTCOME, MheStepper
from casmhe.mhe.system import Source
from casmhe.solvers.least_squares import Outcome


class Legend:
    """Names for the entries of a result row, and words for its status."""

    def __init__(self, columns: list[str], constraints: list[str], input_name: str, output_name: str) -> None:
        self.index = {name: i for i, name in enumerate(columns)}
        self._constraints = constraints
        words = {fault: str(fault.name).lower() for fault in Fault}
        self._words = {
            f: word.replace("input", input_name).replace("output", output_name).replace("optional", "temperature")
            for f, word in words.items()
        }

    def status(self, outcome: float, culprit: float, faults: float) -> str:
        words = [word for fault, word in self._words.items() if int(faults) & fault]
        if outcome > Outcome.OK or not words:
            cause = f": {self._constraints[int(culprit) - 1]}" if culprit else ""
            words.append(Outcome(int(outcome)).name.lower() + cause)
        return "+".join(words)

    def table(self, time_s: Array, rows: Array) -> dict[str, Any]:
        codes = rows[:, OUTCOME] + 8 * (rows[:, FAULTS] + 2 * max(Fault) * rows[:, CULPRIT])
        _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)
        status = np.array([self.status(*rows[i, OUTCOME:ITERATIONS]) for i in examples], dtype=object)[kinds]
        columns = {name: rows[:, i] for name, i in self.index.items()}
        return {"time_s": time_s, **columns, "solve_ms": rows[:, -1] * (rows[:, OUTCOME] > 0), "status": status}


class Estimate:
    """The estimate at one row. Every column of a result is an attribute, such as `soc`, `soc_std` and `status`."""

    __slots__ = ("_legend", "_row", "time_s")

    def __init__(self, time_s: float, row: list[float], legend: Legend) -> None:
        self.time_s, self._row, self._legend = time_s, row, legend

    def __getattr__(self, name: str) -> float:
        if name.startswith("_") or name not in self._legend.index:
            raise AttributeError(name)
        return self._row[self._legend.index[name]]

    @property
    def solve_ms(self) -> float:
        return self._row[-1] if self._row[OUTCOME] else 0.0

    @property
    def status(self) -> str:
        return self._legend.status(*self._row[OUTCOME:ITERATIONS])

    def to_dict(self) -> dict[str, Any]:
        values = {name: self._row[i] for name, i in self._legend.index.items()}
        return {"time_s": self.time_s, **values, "solve_ms": self.solve_ms, "status": self.status}

    def __repr__(self) -> str:
        return (
            f"Estimate({', '.join(f'{k}={v!r}' if k == 'status' else f'{k}={v:g}' for k, v in self.to_dict().items())})"
        )


@dataclass(frozen=True)
class Nlp:
    """Minimise `f` over `x` subject to `g <= 0`, as it stands for the present window.

    `casadi.nlpsol("s", "ipopt", nlp.problem)(x0=nlp.x0, p=nlp.p, ubg=0)` solves it. `linearise(x=, p=)` gives `f`,
    `gradient`, `gauss_newton`, `g`, `g_slope`, the `variables` at the `newest` sample, and `newest_slope`.
    """

    problem: dict[str, Any]
    x0: Array
    p: Array
    variables: list[str]
    constraints: list[str]
    linearise: Any


class Runner:
    def __init__(self, source: Source, method: Method, input_name: str, output_name: str) -> None:
        self.method = method
        if isinstance(method, Parallel) and method.concurrent:
            from casmhe.estimation.background import SplitProgram

            machine, slow = single(source, method.fast, receives=True), single(source, method.slow, sends=True)
            self._program: Program = SplitProgram(machine, slow)
            constraints = machine.constraint_names + slow.constraint_names
        else:
            machine = build(source, method)
            self._program = Program(machine.function, machine.constants, compiled=machine.compilable)
            constraints = machine.constraint_names
        self._machine, self._legend = machine, Legend(machine.front.columns, constraints, input_name, output_name)

    @property
    def iterations(self) -> int:
        """How many iterations the last row's solve took. For `parallel` on IPOPT, the fast half's."""
        result, ipopt = self._program.result, self._machine.front.ipopt
        return int(ipopt.iterations() if ipopt and result[OUTCOME] else result[ITERATIONS])

    def nlp(self) -> Nlp:
        """The NLP over the present window, for inspection. For `parallel` it is the slow half's."""
        if isinstance(self.method, Parallel) and self.method.concurrent:
            raise InputError("the slow half's NLP is in another process; use concurrent=False")
        stepper = next(iter(self._machine.steppers.values()))
        if not isinstance(stepper, MheStepper) or not self._program.state.any():
            raise InputError("there is no NLP yet; use an MHE, and give it a row first")
        values = (
            self._program.state[: stepper.state.size],
            self._program.constants[: stepper.system.constants.values.size],
        )
        state, constants = (ca.MX.sym("known", len(vector)) for vector in values)
        v = stepper.state.unpack(state)
        v = stepper.pose(v | {"c": constants, "previous": v.now, "previous_u": v.u})
        problem = stepper.shooting.problem(v)
        start, data = ca.Function("posed", [state, constants], [v.z, problem.data(v).pack(v)])(*values)
        nlp = problem.nlp(v)
        model = problem.linearise(problem.data(v).unpack(nlp["p"]) | {"z": nlp["x"]})
        parts = {"f": model.cost, "gradient": model.gradient, "gauss_newton": ca.tril2symm(model.hessian)}
        parts |= {"g": model.g, "g_slope": model.g_slope, "newest": model.end, "newest_slope": model.end_slope}
        linearise = ca.Function("linearise", [nlp["x"], nlp["p"]], list(parts.values()), ["x", "p"], list(parts))
        names = stepper.system.names, stepper.constraint_names
        return Nlp(nlp, start.full().ravel(), data.full().ravel(), *names, linearise)

    def close(self) -> None:
        """Stop the process of a concurrent `parallel`. Other methods hold nothing that needs closing."""
        self._program.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self.close()

    def _run(self, rows: Array, progress: bool) -> dict[str, Any]:
        from tqdm import tqdm

        if not np.isfinite(rows[:, 0]).all():
            raise InputError(f"data row {np.argmin(np.isfinite(rows[:, 0])) + 1} has no time; fill it in or drop it")
        results = np.empty((len(rows), self._program.result.size))
        chunk = 5000 if self._program.compiled else 100  # about a tenth of a second, so that Ctrl-C is heard
        with tqdm(total=len(rows), unit="row", delay=1, leave=False, disable=None if progress else True) as bar:
            for start in range(0, len(rows), chunk):
                results[start : start + chunk] = self._program.run(rows[start : start + chunk])
                bar.update(min(chunk, len(rows) - start))
        return self._legend.table(rows[:, 0].copy(), results)


def number(name: str, value: Any, *, required: bool = False) -> float:
    """A finite number; or, unless it is required, NaN for None or NaN."""
    try:
        if isinstance(value, str | bytes | bool | np.datetime64 | np.timedelta64):
            raise TypeError
        result = np.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        result = np.inf
    if np.isinf(result) or (required and np.isnan(result)):
        raise InputError(
            f"{name} is {value!r:.40}; give a finite number" + (not required) * ", or None if it is missing"
        )
    return result
