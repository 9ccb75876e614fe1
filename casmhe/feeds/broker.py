"""The link to an MQTT broker. Its thread only stamps what arrives and queues it; it connects again by itself."""

import queue
import ssl
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import urlsplit

from casmhe.errors import InputError
from casmhe.io.files import read_errors

PLAIN_PORT, TLS_PORT = 1883, 8883
KEEPALIVE_S = 30
LONGEST_RETRY_S = 5
PASSWORD_VARIABLE = "CASMHE_MQTT_PASSWORD"


class Message(NamedTuple):
    topic: str
    payload: bytes
    clock_s: float
    date_s: float


class Connected:
    """The broker has taken us on, and knows nothing of an earlier connection."""


class Trouble(NamedTuple):
    text: str
    is_mistake: bool = False  # in the settings, most likely, so that waiting will not mend it


Event: TypeAlias = Message | Connected | Trouble


@dataclass(frozen=True)
class Login:
    host: str
    port: int
    tls: ssl.SSLContext | None
    username: str | None
    password: str | None = field(repr=False)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def login_of(address: str, *, tls: bool, ca_file: str | None, username: str | None, password: str | None) -> Login:
    """Check the settings. TLS is used if it is asked for, and on its usual port."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
        if not host or parts.netloc != address or "@" in address or port == 0:
            raise ValueError
        host.encode("idna")
    except ValueError:  # the text may hold a password, so it is not repeated
        raise InputError(f"--mqtt takes HOST or HOST:PORT; a password goes in {PASSWORD_VARIABLE}") from None
    if password and not username:
        raise InputError(f"{PASSWORD_VARIABLE} is set, and MQTT takes no password without a name; give --username")
    context = None
    if tls or ca_file or port == TLS_PORT:
        with read_errors(ca_file or "the system's certificates"):
            context = ssl.create_default_context(cafile=ca_file)
    return Login(host, port or (TLS_PORT if context else PLAIN_PORT), context, username, password)


def check_paho() -> None:
    if not find_spec("paho") or not find_spec("paho.mqtt") or not find_spec("paho.mqtt.enums"):
        raise InputError("MQTT needs paho-mqtt 2; install it, or casmhe's extra [mqtt]")


class Broker:
    def __init__(self, login: Login, client_id: str, topics: Sequence[str]) -> None:
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        self.login, self._topics, self._events = login, topics, queue.SimpleQueue[Event]()
        self._is_connected = False
        report = self._report_failure

        class ReportingClient(Client):
            def reconnect(self) -> Any:
                try:
                    return super().reconnect()
                except OSError as error:  # paho tries again, and keeps the cause to itself
                    report(error)
                    raise

        # A clean session keeps no messages for us, which would come late and be stamped wrongly.
        self._client = client = ReportingClient(CallbackAPIVersion.VERSION2, client_id, clean_session=True)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message
        client.reconnect_delay_set(1, LONGEST_RETRY_S)
        if login.tls:
            client.tls_set_context(login.tls)
        if login.username:
            client.username_pw_set(login.username, login.password)

    @contextmanager
    def connected(self, will_topic: str, will: str) -> Iterator[None]:
        """Keep connecting. The `will` is retained at the end: by us, or by the broker if we are killed."""
        client = self._client
        client.will_set(will_topic, will, qos=1, retain=True)
        client.connect_async(self.login.host, self.login.port, KEEPALIVE_S)
        client.loop_start()
        try:
            yield
        finally:
            self.publish(will_topic, will, retain=True)
            client.disconnect()
            client.loop_stop()

    def publish(self, topic: str, text: str, *, retain: bool = False) -> None:
        """Send a message now or never: after an outage it would be old."""
        if self._is_connected:
            self._client.publish(topic, text, retain=retain)

    def next_event(self, timeout_s: float) -> Event | None:
        try:
            return self._events.get(timeout=timeout_s)
        except queue.Empty:
            return None

    def _on_connect(self, client: Any, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            text = f"{self.login} refuses the connection ({reason}); check --username and {PASSWORD_VARIABLE}"
            self._events.put(Trouble(text, is_mistake=str(reason) != "Server unavailable"))
        else:
            self._is_connected = True
            client.subscribe([(topic, 0) for topic in self._topics])
            self._events.put(Connected())

    def _on_disconnect(self, *_: Any) -> None:
        was_connected, self._is_connected = self._is_connected, False
        if was_connected:
            self._events.put(Trouble(f"lost {self.login}; it has stopped, or another battery has the same --name"))
        elif not self.login.tls:
            self._events.put(Trouble(f"{self.login} closes the connection; if it needs TLS, give --tls"))

    def _on_subscribe(self, client: Any, _: Any, number: int, reasons: list[Any], properties: Any) -> None:
        for topic, reason in zip(self._topics, reasons, strict=False):
            if reason.is_failure:
                self._events.put(Trouble(f"{self.login} refuses the topic {topic}; check this user's rights there"))

    def _on_message(self, client: Any, _: Any, message: Any) -> None:
        if not message.retain:  # the broker sets this only on what it had stored, which may be of any age
            self._events.put(Message(message.topic, message.payload, time.monotonic(), time.time()))

    def _report_failure(self, error: OSError) -> None:
        if isinstance(error, ssl.SSLCertVerificationError):
            text = f"the certificate of {self.login} is not trusted ({error.verify_message})"
            self._events.put(Trouble(f"{text}; check --ca-file and the host's name", is_mistake=True))
        else:
            how = " with TLS" if self.login.tls else ""
            self._events.put(Trouble(f"cannot reach {self.login}{how}: {error.strerror or error}"))
