"""A battery that is followed live: readings from a broker in, and its estimates and availability out."""

import time
from collections.abc import Callable, Sequence
from math import inf

import orjson

from casmhe.errors import InputError
from casmhe.feeds.broker import Broker, Connected, Event, Message, Trouble
from casmhe.feeds.home_assistant import OFFLINE, ONLINE, Device
from casmhe.feeds.live_rows import LiveRows
from casmhe.feeds.pairing import LEAST_STALE_S, Pairing, Reading, Row
from casmhe.feeds.topics import Source

PUBLISH_EVERY_S = 1.0  # at most; Home Assistant stores every change
FEW_VOLTAGES = 10


class Service:
    def __init__(
        self,
        broker: Broker,
        device: Device,
        sources: Sequence[Source],
        pairing: Pairing,
        rows: LiveRows,
        say: Callable[[str], None],
    ) -> None:
        self._broker, self._device, self._sources, self._pairing, self._rows = broker, device, sources, pairing, rows
        self._say, self._said = say, set[str]()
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
            self._estimate(self._pairing.release())
            self._pairing.forget()
        # Messages may be waiting behind this one, so time has only got as far as its arrival.
        clock_s = event.clock_s if isinstance(event, Message) else time.monotonic()
        self._estimate(self._pairing.rows_due(clock_s))
        self._publish(clock_s)
        self._advise(clock_s)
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
            else:
                text = message.payload[:200].decode(errors="replace")
                remedy = "; a field of JSON is named as TOPIC#FIELD" if "{" in text else ""
                cause = f"no {source.quantity} in a message on {source.topic}"
                self._say_once(f"{cause}: {text!r}{remedy}", about=cause)

    def _estimate(self, rows: list[Row]) -> None:
        for row in rows:
            if objection := self._rows.objection(row):
                self._say_once(f"waiting to start: {objection}", about=f"start {row.voltage_v > 0}")
            else:
                self._rows.take(row)
                self._is_published = False

    def _publish(self, clock_s: float) -> None:
        broker, device, state, stale = self._broker, self._device, self._rows.state, self._pairing.stale(clock_s)
        is_available = bool(state) and not stale
        if state and not self._is_announced:
            for topic, config in device.discovery(state):
                broker.publish(topic, config, retain=True)
            self._is_announced, self._is_published = True, False
        if is_available and not self._is_published and clock_s >= self._published_s + PUBLISH_EVERY_S:
            broker.publish(device.state_topic, orjson.dumps(state).decode())  # which writes NaN as null
            self._is_published, self._published_s = True, clock_s
        if is_available != self._is_available:
            broker.publish(device.availability_topic, ONLINE if is_available else OFFLINE, retain=True)
            why = f"no fresh {' or '.join(stale)}; if the logger is just slow, give --stale"
            self._say("available" if is_available else f"unavailable: {why}")
            self._is_available = is_available

    def _advise(self, clock_s: float) -> None:
        pairing = self._pairing
        for source in self._sources if clock_s > self._connected_s + LEAST_STALE_S else ():
            if pairing.is_unheard(source.quantity):
                self._say_once(f"no {source.quantity} has come on {source.topic}; a retained one does not count")
        if self._rows.has_wrong_sign:
            self._say_once("the voltage rises with discharge; give the other --current-sign, and a new state file")
        if pairing.dropped_voltages > FEW_VOLTAGES + pairing.used_voltages:
            self._say_once("most voltages are not used, since the load changes; publish each within 1 s of a current")

    def _say_once(self, text: str, about: str = "") -> None:
        """Say a text, unless it or another about the same thing has been said on this connection."""
        if (about := about or text) not in self._said:
            self._said.add(about)
            self._say(text)
