"""The tuning of `health_model`: how far real cells differ from their files, and how the circuit errs."""

from casmhe.graph.expressions import Scalar
from casmhe.graph.records import record


@record
class Priors:
    """The tuning of all cells. Sizes are standard deviations; a "cycle" is charge worth one capacity, in or out."""

    # The first row.
    soc: Scalar = 0.4
    conflict_v: Scalar = 0.15  # a guess whose voltage is further off than this is trusted less, in proportion
    earlier_c_rate: Scalar = 2.0  # the unknown current before the log, which has charged the pairs
    at_rest: Scalar = 0.25  # the share of it that is left if the first row is idle
    hysteresis: Scalar = 0.4
    # How the cell differs from its file.
    ohmic: Scalar = 0.12  # on R0 and the fast pairs
    slow: Scalar = 0.1  # on the slowest pair
    cold_factor: Scalar = 0.3  # on every resistance, without a thermometer
    cold_exponent: Scalar = 3.0  # transport suffers from cold as this power of the ohmic factor
    capacity: Scalar = 0.03
    offset: Scalar = 0.004  # of the current sensor, as a C-rate
    resting_offset: Scalar = 2.0  # times a small first reading, which is likelier an offset than a load
    # Drift per root cycle. It follows charge, not time, so nothing winds up in a rest.
    resistance_drift: Scalar = 0.03
    capacity_drift: Scalar = 0.005
    aged_drift: Scalar = 0.03  # more of that, per share of the capacity that is lost
    soc_drift: Scalar = 0.003
    # The error of the OCV, beside the cell's own ocv_std_v.
    ocv_v: Scalar = 0.002
    ocv_shift: Scalar = 0.002  # along the SOC axis
    aged_shift: Scalar = 0.035  # the same at empty, per share of the capacity that is lost
    hysteresis_share: Scalar = 0.1  # of its half-width
    unseen_v: Scalar = 0.3  # per unit of SOC beyond the range that was fitted
    # The error of the relaxation.
    slow_share: Scalar = 0.9  # of the cell's slow_v
    pairs_share: Scalar = 0.08  # of the voltage across the pairs
    rebound_share: Scalar = 1.0  # of the way back up the knee
    # Both fade with charge, and the second also with time.
    lasting: Scalar = 1.0  # scales both
    error_cycles: Scalar = 0.4
    error_s: Scalar = 1200.0
    # The remaining error repeats itself from row to row, so the rows of this long a time count as one.
    correlation_s: Scalar = 40.0
    repeating_slow_share: Scalar = 0.7
    repeating_rebound_share: Scalar = 0.5
    overpotential_share: Scalar = 0.25
    least_soc: Scalar = 0.004  # the least that is reported: no rest places the SOC better than full itself is defined


PRIORS = Priors()
