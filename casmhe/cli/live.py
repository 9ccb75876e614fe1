"""The command `casmhe live`: follow a battery over MQTT until it is stopped."""

import os
import re
from argparse import Namespace
from contextlib import nullcontext, suppress
from pathlib import Path

from casmhe.cli import say
from casmhe.cli.flags import cell_of, check_outputs, limits_of, method_of, report
from casmhe.cli.pipe import feed_summary
from casmhe.cli.resuming import estimator_of, saved_state
from casmhe.errors import InputError
from casmhe.estimation.power_limit_step import check_request
from casmhe.feeds.bookmarks import bookmark_of
from casmhe.feeds.broker import PASSWORD_VARIABLE, Broker, check_paho, login_of
from casmhe.feeds.home_assistant import OFFLINE, Device
from casmhe.feeds.journal import Journal, locked_and_recovered
from casmhe.feeds.live_rows import LiveRows
from casmhe.feeds.outputs import opened_output
from casmhe.feeds.pairing import Pairing
from casmhe.feeds.service import Service
from casmhe.feeds.topics import Source
from casmhe.feeds.waiting import WAKE_EVERY_S, stopping_between_rows
from casmhe.graph import cache
from casmhe.io.reading.sign import SIGNS
from casmhe.io.tables import is_parquet


@cache.use_index(True)
def follow_battery(a: Namespace) -> None:
    _check_flags(a)
    sources = _sources(a)
    device = Device(a.name or re.sub(r"[^A-Za-z0-9_-]", "_", Path(a.state).stem)[:60], a.discovery_prefix)
    password = os.environ.get(PASSWORD_VARIABLE)
    login = login_of(a.mqtt, tls=a.tls, ca_file=a.ca_file, username=a.username, password=password)
    broker = Broker(login, device.identifier, sorted({device.birth_topic, *(source.topic for source in sources)}))
    cell, method = cell_of(a), method_of(a)
    request = check_request(cell, limits) if (limits := limits_of(a, cell)) else None
    with locked_and_recovered(a.state, a.out):
        saved = saved_state(a, cell, method)
        estimator = estimator_of(a, cell, method, saved, None)
        estimator.engine.compile()  # before any reading has to wait for it
        bookmark = bookmark_of(saved)
        with (
            stopping_between_rows() as stop,
            opened_output(a.out, bookmark, has_state=True, append=False) if a.out else nullcontext() as output,
            broker.connected(device.availability_topic, OFFLINE),
        ):
            rows = LiveRows(estimator, request, Journal(estimator, output, a.state), output)
            pairing = Pairing(a.stale, cell.capacity_ah * estimator.pack.parallel)
            service = Service(broker, device, sources, pairing, rows, say)
            with suppress(KeyboardInterrupt):
                while True:
                    event = broker.next_event(WAKE_EVERY_S)
                    with stop.deferred():
                        service.take(event)
            stop.ignore()
            rows.journal.save()
    report(a, feed_summary(rows.statuses, rows.state["soc"], estimator.cause) if rows.state else "no rows")


def _check_flags(a: Namespace) -> None:
    check_paho()
    check_outputs([a.cell, a.ca_file], [a.out, a.state])
    if a.out and is_parquet(a.out):
        raise InputError("Parquet cannot be added to; give --out a CSV")
    if a.stale is not None and not a.stale > 0:
        raise InputError(f"--stale is {a.stale:g}; give a positive number of seconds")


def _sources(a: Namespace) -> list[Source]:
    """List the current last, so that in a message with all three it finds the others waiting."""
    signs = {"temperature": 1, "voltage": 1, "current": SIGNS[a.current_sign]}
    given = {quantity: text for quantity in signs if (text := getattr(a, quantity)) is not None}
    return [Source.parse(name, text, getattr(a, f"{name}_unit"), signs[name]) for name, text in given.items()]
