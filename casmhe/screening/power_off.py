"""The marks that a power-off leaves in a clock's `rows_in_past`, which is otherwise never negative.

With either, the next row comes after a gap with no load, however short the step is and whatever its two ends read.
"""

TIMED_OFF = -1  # the clock has been moved, so that the next stamp tells how long the gap was
UNTIMED_OFF = -2  # the next stamp may be on any clock, and the gap counts as one of `longest_step_s`
