"""One short log, and ways to write it down."""

from datetime import datetime, timedelta

import numpy as np

import casmhe
from casmhe.io.pipes import stream_batches
from tests.helpers import RICH, drive

SIMULATED = casmhe.simulate(RICH, profile=drive(60), soc0=0.8)
T, A, V = SIMULATED["time_s"], SIMULATED["current_a"].round(3), SIMULATED["voltage_v"].round(3)


def table(header, *columns, separator=","):
    """A column that is one value is that in every row."""
    rows = zip(*(np.broadcast_to(np.array(c, dtype=object), np.shape(columns[0])) for c in columns), strict=True)
    return "\n".join([header, *(separator.join(map(str, row)) for row in rows)]) + "\n"


CLEAN = table("time_s,current_a,voltage_v", T, A, V)


def assert_right(log, rows=slice(None), step_s=1):
    for name, expected in (("time_s", step_s * T), ("current_a", A), ("voltage_v", V)):
        start = log[name][0] if name == "time_s" else 0  # a time of day keeps its origin
        np.testing.assert_allclose(log[name] - start, expected[rows], atol=1e-6)


def stamps(form, start=datetime(2024, 3, 1, 23, 59, 30), step_s=1):
    return [(start + timedelta(seconds=step_s * t)).strftime(form) for t in T]


def notes(log):
    return "\n".join(log.notes)


def stream_rows(pipe, hints, from_date):
    return (row for batch in stream_batches(pipe, hints, from_date) for row in batch.rows())
