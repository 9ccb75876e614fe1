"""Hold a tester's counter of charge against the current, a part of the log at a time."""

import numpy as np

from casmhe.graph.expressions import Array

LONGEST_STEP_S = 600  # over a longer one, the current says little of the charge


class CounterCheck:
    """The sign of the current does not matter, since the counter shares it."""

    def __init__(self) -> None:
        self._last = np.empty((3, 0))
        self._drawn_ah = self._missed_ah = self._worst_miss_ah = 0.0
        self._least_ah, self._most_ah = np.inf, -np.inf

    def take(self, block: dict[str, Array]) -> None:
        if "ah" not in block:
            return
        rows = np.hstack([self._last, [block["time"], block["current"], block["ah"]]])
        (time_s, current_a, counter_ah), self._last = rows, rows[:, -1:].copy()
        dt_s = np.diff(time_s).clip(0)
        drawn = np.nan_to_num(current_a[1:]) * dt_s / 3600
        misses = np.abs(np.diff(counter_ah) - drawn)[dt_s < LONGEST_STEP_S]
        self._drawn_ah += np.abs(drawn).sum()
        self._missed_ah += misses.sum()
        self._worst_miss_ah = misses.max(initial=self._worst_miss_ah)
        self._least_ah, self._most_ah = counter_ah.min(initial=self._least_ah), counter_ah.max(initial=self._most_ah)

    @property
    def is_net(self) -> bool:
        """Whether it follows the current, without being reset at each step."""
        span_ah = self._most_ah - self._least_ah
        return bool(self._missed_ah <= 0.2 * self._drawn_ah and self._worst_miss_ah <= 0.05 * span_ah)
