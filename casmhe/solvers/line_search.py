"""Take as much of a Newton step as makes things better."""

from typing import Any

from casmhe.graph.branches import loop
from casmhe.graph.expressions import Flag, Scalar, Vector
from casmhe.graph.logic import all_of, not_, select
from casmhe.graph.records import record
from casmhe.solvers.iterates import COST_NOISE, ROUND_OFF, Iterate, Merit, merit_of
from casmhe.solvers.solutions import QpSolution
from casmhe.solvers.stages import Problem

HALVINGS = 8  # of a step that makes things worse, before it is given up: 1/256 of it is no progress


@record
class _Line:
    """Where to search, for a lower pull * cost + penalty * violation."""

    start: Vector
    step: Vector
    pull: Scalar
    penalty: Scalar
    to_beat: Scalar


@record
class _LineSearch:
    best: Merit
    taken: Scalar  # the fraction of the step that gave it
    fraction: Scalar  # to try next
    unfinished: Flag


def along_step(here: Iterate, qp: QpSolution, problem: Problem[Any], pull: Scalar = 1) -> tuple[Iterate, Scalar]:
    """The next iterate, and the fraction of the step that led to it."""
    penalty = 1 + 2 * qp.pressure  # above the multipliers' sum, so that a short enough step is sure to be better
    to_beat = pull * here.merit.cost + penalty * here.merit.violation
    line = _Line(start=here.z, step=qp.step, pull=pull, penalty=penalty, to_beat=to_beat)
    search = _LineSearch(best=here.merit, taken=0, fraction=1, unfinished=qp.obstacle.contradicting_row == 0)
    search = loop(_try_fraction, search, line, problem, proceed=lambda s: s.unfinished, limit=HALVINGS + 1)
    moved = search.taken > 0
    return Iterate(z=here.z + select(moved, search.taken * qp.step, 0), merit=search.best), search.taken


def _try_fraction(search: _LineSearch, line: _Line, problem: Problem[Any]) -> _LineSearch:
    trial = merit_of(problem.value_at(line.start + search.fraction * line.step))
    allowed = line.to_beat * (1 + ROUND_OFF()) + COST_NOISE()
    better = line.pull * trial.cost + line.penalty * trial.violation <= allowed
    return _LineSearch(
        best=select(better, trial, search.best),
        taken=select(better, search.fraction, 0),
        fraction=search.fraction / 2,
        unfinished=all_of(not_(better), search.fraction > 0.5**HALVINGS),
    )
