"""A battery that is followed live: readings from a broker in, and its estimates and availability out."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from math import inf, isnan
from typing import Any

import numpy as np

from casmhe.errors import InputError
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.result import in_order
from casmhe.feeds.broker import Broker, Connected, Event, Message, Trouble
from casmhe.feeds.home_assistant import OFFLINE, ONLINE, Device, as_message, state_of
from casmhe.feeds.journal import Journal
from casmhe.feeds.outputs import Output
from casmhe.feeds.pairing import LEAST_STALE_S, Pairing, Reading, Row
from casmhe.feeds.topics import Source
from casmhe.limits.power_and_energy import LimitRequest

PUBLISH_EVERY_S = 1.0  # at most; Home Assistant stores every change


class RowEstimator:
    """The estimates of live rows, which it also hands to the journal."""

    def __init__(
        self, estimator: PackEstimator, request: LimitRequest | None, journal: Journal, output: Output | None
    ) -> None:
        self.estimator, self.journal, self.statuses = estimator, journal, Counter[str]()
        self.last: dict[str, Any] = {}
        self._request, self._output = request, output

    def take(self, row: Row) -> dict[str, Any]:
        """Estimate a row, and return the state to publish."""
        estimator, time_s = self.estimator, self.estimator.since_origin_s(row.date_s)

        def answer() -> float:
            estimate = estimator.step(time_s, row.current_a, row.voltage_v, row.temperature_c, None, None)
            self.last = in_order(estimate.to_dict()) | dict(estimator.limits(self._request) if self._request else {})
            if self._output:
                self._output.write_row(self.last)
            return float(estimate.soc)

        self.journal.take(np.array([[time_s, row.current_a, row.voltage_v]]), answer)
        # A voltage that comes less often than the current is no fault, and nor is a row between two solves.
        harmless = ("predicted", "missing_voltage") if isnan(row.voltage_v) else ("predicted",)
        status = "+".join(word for word in self.last["status"].split("+") if word not in harmless) or "ok"
        self.statuses[status] += 1
        rated_ah = (estimator.cell.rated_ah or estimator.cell.capacity_ah) * estimator.pack.parallel
        return state_of(self.last | {"status": status}, row.date_s, rated_ah)


class Service:
    def __init__(
        self,
        broker: Broker,
        device: Device,
        sources: Sequence[Source],
        pairing: Pairing,
        rows: RowEstimator,
        say: Callable[[str], None],
    ) -> None:
        self._broker, self._device, self._sources, self._pairing, self._rows = broker, device, sources, pairing, rows
        self._say, self._said = say, set[str]()
        self._state: dict[str, Any] = {}  # of the last row
        self._is_published, self._published_s = True, -inf
        self._is_announced, self._is_available = False, False
        self._connected_s = inf  # until the first connection

    def take(self, event: Event | None) -> None:
        """Handle an event, or none in a quiet moment, and then do what is due."""
        if isinstance(event, Message):
            self._take_message(event)
        elif isinstance(event, Connected):
            self._take_connection()
        elif isinstance(event, Trouble):
            if event.is_mistake and self._connected_s == inf:
                raise InputError(event.text)
            self._say_once(f"{event.text}; waiting")
        # Messages may be waiting behind this one, so time has only got as far as its arrival.
        clock_s = event.clock_s if isinstance(event, Message) else time.monotonic()
        self._estimate(self._pairing.rows_due(clock_s))
        self._publish(clock_s)
        self._rows.journal.save_if_due()

    def _take_connection(self) -> None:
        self._say(f"connected to {self._broker.login}; publishing to {self._device.state_topic}")
        self._said.clear()
        self._connected_s, self._is_announced, self._is_available = time.monotonic(), False, False
        self._broker.publish(self._device.availability_topic, OFFLINE, retain=True)

    def _take_message(self, message: Message) -> None:
        if message.topic == self._device.birth_topic and message.payload == ONLINE.encode():
            self._is_announced = False
        for source in (source for source in self._sources if source.topic == message.topic):
            if (value := source.reading_in(message.payload)) is not None:
                self._estimate(self._pairing.take(source.quantity, Reading(message.clock_s, message.date_s, value)))
            elif source.quantity not in self._said:
                self._said.add(source.quantity)
                text = message.payload[:200].decode(errors="replace")
                remedy = "a field of JSON is named as TOPIC#FIELD"
                self._say(f"no {source.quantity} in a message on {source.topic}: {text!r}; {remedy}")

    def _estimate(self, rows: list[Row]) -> None:
        for row in rows:
            self._state, self._is_published = self._rows.take(row), False

    def _publish(self, clock_s: float) -> None:
        broker, device, stale = self._broker, self._device, self._pairing.stale(clock_s)
        is_available = bool(self._state) and not stale
        if self._state and not self._is_announced:
            for topic, config in device.discovery(self._state):
                broker.publish(topic, config, retain=True)
            self._is_announced, self._is_published = True, False
        if is_available and not self._is_published and clock_s >= self._published_s + PUBLISH_EVERY_S:
            broker.publish(device.state_topic, as_message(self._state))
            self._is_published, self._published_s = True, clock_s
        if is_available != self._is_available:
            broker.publish(device.availability_topic, ONLINE if is_available else OFFLINE, retain=True)
            self._say("available" if is_available else f"unavailable: no fresh {' or '.join(stale)}")
            self._is_available = is_available
        if clock_s > self._connected_s + LEAST_STALE_S:
            for source in self._sources:
                if self._pairing.is_unheard(source.quantity):
                    self._say_once(f"no {source.quantity} has come on {source.topic}; a retained one does not count")

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._say(text)
