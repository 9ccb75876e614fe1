"""A contributor's own schedule or arrival cost gets all that the built-in ones have, and its slips are caught."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import casmhe
from casmhe.graph.expressions import Scalar
from casmhe.graph.records import record
from casmhe.mhe.arrival import ARRIVAL_COSTS, Kalman, Prior
from casmhe.mhe.schedule import Decision, Spacing
from tests.helpers import RICH, assert_same_rows, drive


@record
class Recent:
    currents_a: tuple[Scalar, ...]
    unused: Scalar | None = None


@dataclass(frozen=True)
class Idle:
    """It never asks for a sample, and solves at every third row."""

    rows: tuple[int, ...] = (3,)
    first_a: float = 0
    patience_s: float = math.inf
    share = 0.25

    @property
    def spacings(self):
        return [Spacing(4, rows) for rows in self.rows]

    def blank(self, axes):
        return Recent(currents_a=(self.first_a, 0))

    def tick(self, memory, row):
        after = Recent(currents_a=(row.reading.u[0], memory.currents_a[0]))
        return after, Decision(keep=False, solve=row.rows_waited == 3)


@record
class CountingPrior(Prior):
    absorbed: Scalar


class Counting(Kalman):
    def opened(self, belief, seed):
        return CountingPrior(**vars(super().opened(belief, seed)), absorbed=0)

    def absorb(self, prior, node):
        return replace(super().absorb(prior, node), absorbed=prior.absorbed + 1)


@pytest.fixture(scope="module")
def log():
    return casmhe.simulate(RICH, profile=drive(60), soc0=0.9)


def test_a_full_gap_is_closed_whatever_the_schedule_says(log):
    built_in = casmhe.robust(horizon=4, every=3, lifting="exact", iterations=None)
    ours, theirs = (casmhe.estimate(log, RICH, method) for method in (replace(built_in, schedule=Idle()), built_in))
    np.testing.assert_allclose(ours.soc[3:], theirs.soc[3:], atol=1e-5)


def test_their_own_records_are_saved_and_loaded(log, tmp_path, monkeypatch):
    monkeypatch.setitem(ARRIVAL_COSTS, "counting", Counting)
    method = replace(casmhe.robust(arrival="counting"), schedule=Idle())
    estimator = casmhe.Estimator(RICH, method)
    estimator.run(log[:31])
    estimator.save(tmp_path / "state")
    assert '"absorbed": 7.0' in (tmp_path / "state").read_text()  # of 11 samples, 4 are still in the window
    later = casmhe.Estimator.load(tmp_path / "state", RICH, method)
    assert_same_rows(later.run(log[31:]).columns, estimator.run(log[31:]).columns)


@pytest.mark.parametrize(
    ("schedule", "words"), [(Idle, "instance"), (Idle(rows=(2, 3)), "multiple"), (Idle(first_a=5), "zeros")]
)
def test_a_schedule_that_cannot_work_gets_advice(schedule, words):
    with pytest.raises(casmhe.InputError, match=words):
        casmhe.Estimator(RICH, replace(casmhe.robust(), schedule=schedule))
