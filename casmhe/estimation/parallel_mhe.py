"""The paper's parallel MHE: a slow half estimates the parameters, and hands them over to a fast half."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from casmhe.cell.parameters import Cell
from casmhe.estimation.step import Report, Step
from casmhe.graph.expressions import Array, Flag, Function, Vector
from casmhe.graph.logic import select
from casmhe.graph.records import Layout, record
from casmhe.graph.runner import STEP_NAME
from casmhe.graph.tracing import inlined, kernel
from casmhe.mhe.method import MAIN, SLOW, Method, Parallel
from casmhe.mhe.user_model import Model
from casmhe.screening.faults import Fault, marks
from casmhe.solvers.solutions import NO_SOLVE, RUN_BITS, SolveStatus


@record
class Handover:
    parameters: Vector
    status: SolveStatus  # of the slow half's solve
    lost: Flag  # its process has stopped


class ParallelStep:
    """Two steps that act as one `Step`. The state and the constants are the slow half's, and then the fast one's."""

    def __init__(self, source: Cell | Model, method: Parallel) -> None:
        self.slow, self.main = slow, fast = Step(source, method.slow), Step(source, method.fast, held=True)
        self.parts = {SLOW: slow, MAIN: fast}
        self.state_size = slow.state_size + fast.state_size
        self.columns, self.constraint_names = fast.columns, fast.constraint_names + slow.constraint_names
        self.constants, self.compilable = np.append(slow.constants, fast.constants), slow.compilable and fast.compilable
        self._parameter_positions = fast.dynamics.constants.positions(fast.dynamics.nominal)
        nominal = ca.DM(fast.dynamics.constants.evaluate(fast.dynamics.nominal))
        self.handover = Layout(Handover(parameters=nominal, status=NO_SOLVE, lost=False))

    @cached_property
    def function(self) -> Function:
        """Both halves as one function. The slow one runs first, so that the hand-over depends on the data alone."""
        slow_state, slow_constants, row = self.slow_function.mx_in()
        fast_state, fast_constants, _ = self.fast_function.mx_in()
        slow_after, handover = inlined(self.slow_function, slow_state, slow_constants, row)
        fast_after, report = inlined(self.fast_function, fast_state, fast_constants, ca.vertcat(row, handover))
        inputs = [ca.vertcat(slow_state, fast_state), ca.vertcat(slow_constants, fast_constants), row]
        return ca.Function(STEP_NAME, inputs, [ca.vertcat(slow_after, fast_after), report])

    @cached_property
    def slow_function(self) -> Function:
        """The slow half as a function: (state, constants, row) -> (state, handover)."""
        slow, constants = self.slow, self.slow.dynamics.constants
        state, row = ca.MX.sym("state", slow.state.size), ca.MX.sym("row", slow.row.size)
        after, report = slow.take(slow.state.unpack(state), slow.row.unpack(row))
        parameters = kernel(slow.dynamics.parameters, constants)(after.belief.mean)
        handover = self.handover.pack(Handover(parameters=parameters, status=report.status, lost=False))
        return ca.Function(STEP_NAME, [state, constants.argument, row], [slow.state.pack(after), handover])

    @cached_property
    def fast_function(self) -> Function:
        """The fast half as a function: (state, constants, the row and then the handover) -> (state, report)."""
        fast = self.main
        (state, constants, row), packed = fast.function.mx_in(), ca.MX.sym("handover", self.handover.size)
        handover, updated_constants = self.handover.unpack(packed), ca.MX(constants)
        updated_constants[self._parameter_positions] = handover.parameters
        after, report = inlined(fast.function, state, updated_constants, row)
        merged = fast.report.pack(self._merged_report(fast.report.unpack(report), handover))
        return ca.Function(STEP_NAME, [state, constants, ca.vertcat(row, packed)], [after, merged])

    def parameters(self, slow_state: Array) -> Array:
        """Return the parameters that the slow half last handed over."""
        dynamics, mean = self.slow.dynamics, self.slow.state.unpack(ca.DM(slow_state)).belief.mean
        return dynamics.constants.evaluate(dynamics.parameters(ca.SX(mean)))

    def fast_constants(self, parameters: Array) -> Array:
        constants = self.main.constants.copy()
        constants[self._parameter_positions] = parameters
        return constants

    def hidden_iterations(self, runs: int) -> int:
        slow, fast = divmod(runs, 2**RUN_BITS)
        return self.slow.hidden_iterations(slow) + self.main.hidden_iterations(fast)

    def _merged_report(self, report: Report, handover: Handover) -> Report:
        """Return the fast half's report, with the worse status of the two solves."""
        fast, slow = report.status, handover.status
        slow_row = select(slow.violated_row > 0, slow.violated_row + len(self.main.constraint_names), 0)
        status = SolveStatus(
            outcome=ca.fmax(slow.outcome, fast.outcome),
            violated_row=select(slow.outcome > fast.outcome, slow_row, fast.violated_row),
            iterations=slow.iterations + fast.iterations,
            runs=fast.runs + slow.runs * 2**RUN_BITS,
        )
        return replace(report, status=status, faults=report.faults + marks({Fault.SLOW_HALF_LOST: handover.lost}))


def build_step(source: Cell | Model, method: Method) -> Step | ParallelStep:
    return ParallelStep(source, method) if isinstance(method, Parallel) else Step(source, method)
