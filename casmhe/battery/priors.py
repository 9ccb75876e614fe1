"""How far real cells differ from their files, and how the circuit errs: the numbers behind `health`."""

from casmhe.graph.expressions import Scalar
from casmhe.graph.records import record


@record
class Priors:
    """One set for every cell. Sizes are standard deviations; a "cycle" is charge worth one capacity, in or out."""

    # The first row.
    soc: Scalar = 0.4
    conflict_v: Scalar = 0.15  # a guess whose voltage is further off than this is trusted less, in proportion
    fast_pairs_c: Scalar = 1.0  # the unknown current before the log, as a C-rate
    slow_pair_c: Scalar = 3.0  # wider, since the slowest of several pairs also stands in for all that is slower
    at_rest: Scalar = 0.25  # the share of those two that is left if the first row is idle
    hysteresis: Scalar = 0.3
    # How the cell differs from its file, as logarithms of factors.
    ohmic: Scalar = 0.15  # on R0 and the fast pairs
    slow: Scalar = 0.1  # on the slowest pair
    chill: Scalar = 0.4  # on every resistance, without a thermometer
    chill_on_slow: Scalar = 3.0  # transport suffers from cold as this power of the ohmic factor
    capacity: Scalar = 0.03
    offset: Scalar = 0.004  # of the current sensor, as a C-rate
    # Drift per root cycle. It follows charge, not time, so nothing winds up in a rest.
    resistance_drift: Scalar = 0.04
    capacity_drift: Scalar = 0.002
    soc_drift: Scalar = 0.001
    # R0 wobbles about its curve. Without this, its shape would be read as news of the SOC.
    wobble: Scalar = 4.0  # times the cell's load_share
    wobble_cycles: Scalar = 0.05
    # Voltage error that lasts, and fades with charge or with time.
    model_error: Scalar = 1.0  # scales all of it
    slow_share: Scalar = 0.7  # of the cell's slow_v
    pairs_share: Scalar = 0.1  # of the voltage across the pairs
    ocv_shift: Scalar = 0.004  # of the OCV along the SOC axis
    unseen_v: Scalar = 0.3  # per unit of SOC beyond the range that was fitted
    error_cycles: Scalar = 0.1
    error_s: Scalar = 700.0
    # The remaining error repeats itself from row to row, so the rows of this long a time count as one.
    correlation_s: Scalar = 80.0
    overpotential_share: Scalar = 0.05


PRIORS = Priors()
