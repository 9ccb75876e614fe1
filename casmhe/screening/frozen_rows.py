"""The test for a logger that repeats its last readings, as many do when they have lost their link to the battery.

A steady load on a plateau repeats too, so the model must have expected a move. It needs a larger one unless both
stopped at the same row, which real ones do not: the voltage goes on moving for a while after the load's last step.
"""

from math import nan

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, is_finite
from casmhe.graph.logic import all_of, any_of, select
from casmhe.graph.records import record
from casmhe.screening.screen import Row, ScreeningState
from casmhe.screening.sensors import Sensors


@record
class FrozenRows:
    load: Scalar  # as it last read, as a share of the usual load
    output: Scalar
    finest_step: Scalar  # of the output; 0 until it has made one
    stopped_together: Flag  # the output has not changed since the load last did
    counted_s: Scalar  # of the usual load, since then
    frozen: Flag


def detect_frozen_rows(sensors: Sensors, last: FrozenRows, before: ScreeningState, row: Row) -> FrozenRows:
    """Test a row of a model that has a load. `before` is screening's state at the row before."""
    assert sensors.usual_load is not None
    priors, step_s = sensors.priors, ca.fmax(row.time_s - before.clock.time_s, 0)
    load = select(sensors.input_range.holds(row.u), row.u, nan)[0] / sensors.usual_load
    output = select(sensors.output_range.holds(row.y), row.y, nan)[0]
    expected_change = before.outputs.flatline.expected_change[0]

    step = ca.fabs(output - last.output)
    repeated = all_of(load == last.load, step == 0)
    is_finer = all_of(step > 0, last.output != 0, any_of(step < last.finest_step, last.finest_step == 0))
    stopped_together = select(repeated, last.stopped_together, all_of(ca.fabs(load - last.load) > 0, step >= 0))
    counted_s = select(repeated, last.counted_s + ca.fabs(load) * step_s, 0)
    clear_change = priors.frozen_steps * last.finest_step + select(
        stopped_together, priors.frozen_v, priors.steady_frozen_v
    )
    overdue = all_of(counted_s > priors.frozen_s, ca.fabs(expected_change) > clear_change)
    is_loaded = ca.fabs(load) > 1 / priors.resting_hours
    return FrozenRows(
        load=select(is_finite(load), load, 0),
        output=select(is_finite(output), output, 0),
        finest_step=select(is_finer, step, last.finest_step),
        stopped_together=stopped_together,
        counted_s=counted_s,
        frozen=all_of(repeated, any_of(last.frozen, all_of(is_loaded, overdue))),
    )
