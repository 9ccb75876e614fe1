"""A method and a model, joined into one CasADi function: (state, constants, row) -> (state, result)."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casmhe.graph.running import Array
from casmhe.graph.tracing import Expr, Values
from casmhe.mhe.method import Ekf, Method, Mhe, Parallel
from casmhe.mhe.screen import row_layout
from casmhe.mhe.stepping import DIAGNOSTICS, EkfStepper, MheStepper, Stepper
from casmhe.mhe.system import Source
from casmhe.solvers.least_squares import Outcome


@dataclass(frozen=True)
class Machine:
    function: Any
    constants: Array
    steppers: dict[str, Stepper]  # by the prefix of their part of the state; the last one reports
    handed: int = 0  # how many parameters stand at the head of the result

    @property
    def front(self) -> Stepper:
        return list(self.steppers.values())[-1]

    @property
    def compilable(self) -> bool:
        return not any(stepper.ipopt for stepper in self.steppers.values())

    @property
    def constraint_names(self) -> list[str]:
        return [name for stepper in reversed(self.steppers.values()) for name in stepper.constraint_names]

    @property
    def fields(self) -> dict[str, slice]:
        """Where each named part of the state lies."""
        fields, offset = {}, 0
        for prefix, stepper in self.steppers.items():
            for name, part in stepper.state.slices.items():
                fields[prefix + name] = slice(offset + part.start, offset + part.stop)
            offset += stepper.state.size
        return fields


def build(source: Source, method: Method) -> Machine:
    return _pair(source, method) if isinstance(method, Parallel) else single(source, method)


def single(source: Source, method: Mhe | Ekf, *, receives: bool = False, sends: bool = False) -> Machine:
    """One estimator. The flags make it a half of a pair; the result of one that `sends` begins with its parameters."""
    stepper = _stepper(source, method, receives)
    state, constants, row = _symbols(stepper)
    v, result = stepper.step(state, constants, row)
    handed = _parameters(stepper, v) if sends else ca.MX(0, 1)
    function = ca.Function("casmhe_row", [state, constants, row], [stepper.state.pack(v), ca.vertcat(handed, result)])
    return Machine(function, stepper.system.constants.values, {"": stepper}, handed.numel())


def _pair(source: Source, method: Parallel) -> Machine:
    """Both halves in one step, the slow one first, so that the hand-over depends on the data alone."""
    slow, fast = _stepper(source, method.slow, False), _stepper(source, method.fast, True)
    state, constants, row = _symbols(slow, fast)
    slow_state, fast_state = ca.vertsplit(state, [0, slow.state.size, state.numel()])
    slow_c, fast_c = ca.vertsplit(constants, [0, slow.system.constants.values.size, constants.numel()])
    a, _ = slow.step(slow_state, slow_c, row)
    handed = _parameters(slow, a)
    b, result = fast.step(fast_state, ca.vertcat(handed, fast_c[handed.numel() :]), row)
    worse = a.outcome > b.outcome
    diagnostics = Values(
        outcome=ca.fmax(a.outcome, b.outcome),
        culprit=ca.if_else(
            worse * (a.outcome == Outcome.INFEASIBLE), a.culprit + len(fast.constraint_names), b.culprit
        ),
        faults=b.faults,
        iterations=a.iterations + b.iterations,
    )
    result = ca.vertcat(result[: -len(DIAGNOSTICS)], *(diagnostics[name] for name in DIAGNOSTICS))
    after = ca.vertcat(slow.state.pack(a), fast.state.pack(b))
    values = np.append(slow.system.constants.values, fast.system.constants.values)
    return Machine(
        ca.Function("casmhe_row", [state, constants, row], [after, result]), values, {"slow.": slow, "": fast}
    )


def _stepper(source: Source, method: Mhe | Ekf, receives: bool) -> Stepper:
    system = source.system(method.free)
    if isinstance(method, Ekf):
        return EkfStepper(system, method)
    handed = system.parameters(ca.SX.sym("x", len(system.names))) if receives else None
    return MheStepper(system, method, handed=handed)


def _symbols(*steppers: Stepper) -> tuple[Expr, Expr, Expr]:
    return (
        ca.MX.sym("state", sum(stepper.state.size for stepper in steppers)),
        ca.MX.sym("constants", sum(stepper.system.constants.values.size for stepper in steppers)),
        ca.MX.sym("row", row_layout(steppers[0].system).size),
    )


def _parameters(stepper: Stepper, v: Values) -> Expr:
    system = stepper.system
    return system.kernel("hand_over", lambda w: Values(handed=ca.densify(system.parameters(w.now))))(v).handed
