"""Make rows of readings that each come at their own pace, and tell when they have gone stale.

Each current makes a row, so that the charge is counted. A voltage is used once, and only with a current that is known
to have flowed at its moment: one that is held through a change of load would pass for a fault of the battery.
"""

from collections import deque
from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple

TOGETHER_S = 1.0  # readings so near count as one moment's, as when a logger polls one register after another
STEADY_C_RATE = 0.02  # a change below this moves the voltage by a millivolt or two
JITTER = 0.2  # of a periodic topic's intervals
OVERDUE_INTERVALS = 1.5
STALE_INTERVALS, LEAST_STALE_S = 3, 30.0
RECENT_INTERVALS = 9
HELD_EVERY_S = 5.0


class Reading(NamedTuple):
    clock_s: float  # of a clock that never jumps
    date_s: float
    value: float


class Row(NamedTuple):
    date_s: float
    current_a: float
    voltage_v: float
    temperature_c: float


NEVER = Reading(-inf, nan, nan)


class Sensor:
    """The last reading of one quantity, and its recent pace."""

    def __init__(self, stale_s: float | None) -> None:
        self.last, self.is_periodic = NEVER, False
        self._given_stale_s, self._intervals_s = stale_s, deque[float](maxlen=RECENT_INTERVALS)
        self._short_interval_s, self._long_interval_s = 0.0, 0.0

    def take(self, reading: Reading) -> None:
        if self.last is not NEVER:
            self._intervals_s.append(reading.clock_s - self.last.clock_s)
            ordered = sorted(self._intervals_s)
            usual = ordered[1:-1] if len(ordered) > 3 else ordered  # the two ends may be an outage and a late message
            self._short_interval_s = usual[0]
            self._long_interval_s = ordered[-2] if len(ordered) > 1 else ordered[0]  # the longest may be an outage
            self.is_periodic = len(usual) > 1 and usual[-1] <= (1 + JITTER) * usual[0]
        self.last = reading

    def is_stale(self, clock_s: float) -> bool:
        limit_s = self._given_stale_s or max(LEAST_STALE_S, STALE_INTERVALS * self._long_interval_s)
        return clock_s - self.last.clock_s > limit_s

    def is_overdue(self, clock_s: float) -> bool:
        return clock_s - self.last.clock_s > TOGETHER_S + OVERDUE_INTERVALS * self._short_interval_s


@dataclass(frozen=True)
class _Waiting:
    """A row that waits a moment: for a voltage that is nearer than the last, or for a current if its own is held."""

    current: Reading
    until_s: float
    is_steady: bool = False  # since the current before it
    is_held: bool = False


class Pairing:
    """A maker of rows. `stale_s` is how long any reading holds, or None to go by each sensor's own pace."""

    def __init__(self, stale_s: float | None, capacity_ah: float) -> None:
        self._sensors = {quantity: Sensor(stale_s) for quantity in ("current", "voltage", "temperature")}
        self._steady_a = STEADY_C_RATE * capacity_ah
        self._unused_voltage = NEVER
        self._waiting: _Waiting | None = None
        self._last_row_s, self._is_silence_allowed = -inf, stale_s is not None
        self.used_voltages, self.dropped_voltages = 0, 0  # in rows, and left out of them for a change of load

    def stale(self, clock_s: float) -> list[str]:
        """List what an estimate needs, and has no fresh reading."""
        return [quantity for quantity in ("current", "voltage") if self._sensors[quantity].is_stale(clock_s)]

    def forget(self) -> None:
        """Let no reading hold any longer, since newer ones may have been missed."""
        for sensor in self._sensors.values():
            sensor.last = NEVER

    def is_unheard(self, quantity: str) -> bool:
        return self._sensors[quantity].last is NEVER

    def take(self, quantity: str, reading: Reading) -> list[Row]:
        """Take a reading, and return the rows that are now complete."""
        rows = self.rows_due(reading.clock_s) if self._waiting else []
        if quantity == "current":
            rows += self._take_current(reading)
        elif quantity == "voltage":
            rows += self._take_voltage(reading)
        self._sensors[quantity].take(reading)
        return rows

    def rows_due(self, clock_s: float) -> list[Row]:
        """Return the row that has waited long enough, or else one that counts a silent current."""
        if self._waiting:
            return self.release() if clock_s >= self._waiting.until_s else []
        sensor = self._sensors["current"]
        # Some loggers publish only changes. Without these rows, the time until the next would be a gap.
        holds = not sensor.is_periodic or (self._is_silence_allowed and sensor.is_overdue(clock_s))
        if not holds or sensor.is_stale(clock_s) or clock_s < self._last_row_s + HELD_EVERY_S:
            return []
        return [self._row(Reading(clock_s, sensor.last.date_s + clock_s - sensor.last.clock_s, sensor.last.value), nan)]

    def release(self) -> list[Row]:
        """Return the row that is waiting, if there is one."""
        if not (waiting := self._waiting):
            return []
        voltage, self._unused_voltage, self._waiting = self._unused_voltage, NEVER, None
        if voltage is NEVER:
            return [self._row(waiting.current, nan)]
        is_together = abs(voltage.clock_s - waiting.current.clock_s) <= TOGETHER_S
        is_first = not self.used_voltages and not self._sensors["voltage"].is_stale(waiting.current.clock_s)
        if is_together or waiting.is_steady or is_first:  # an estimate needs some voltage to start from
            self.used_voltages += 1
            return [self._row(waiting.current, voltage.value)]
        self.dropped_voltages += 1
        return [self._row(waiting.current, nan)]

    def _take_current(self, reading: Reading) -> list[Row]:
        rows = [] if self._waiting and self._waiting.is_held else self.release()
        sensor, now_s = self._sensors["current"], reading.clock_s
        is_steady = abs(reading.value - sensor.last.value) <= self._steady_a and not sensor.is_stale(now_s)
        wait_s = min(TOGETHER_S, now_s - self._unused_voltage.clock_s)
        self._waiting = _Waiting(reading, now_s + wait_s, is_steady=is_steady)
        return rows

    def _take_voltage(self, reading: Reading) -> list[Row]:
        sensor, now_s = self._sensors["current"], reading.clock_s
        rows = self.release() if self._waiting and self._waiting.is_held else []
        self._unused_voltage = reading
        if self._waiting:
            return self.release()
        if sensor.is_overdue(now_s) and not sensor.is_stale(now_s):
            self._waiting = _Waiting(
                Reading(now_s, reading.date_s, sensor.last.value), now_s + TOGETHER_S, is_held=True
            )
        return rows

    def _row(self, current: Reading, voltage_v: float) -> Row:
        thermometer, self._last_row_s = self._sensors["temperature"], current.clock_s
        temperature_c = nan if thermometer.is_stale(current.clock_s) else thermometer.last.value
        return Row(current.date_s, current.value, voltage_v, temperature_c)
