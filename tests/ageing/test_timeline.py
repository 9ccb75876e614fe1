"""A battery's many logs, on one clock."""

from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe.ageing import timeline
from casmhe.ageing.timeline import BETWEEN_S, Timeline
from casmhe.cell.measured_log import joined
from casmhe.io import spool
from casmhe.io.reading.hints import Hints
from tests.helpers import profile


@pytest.fixture(autouse=True)
def small_parts_on_the_disk(monkeypatch):
    monkeypatch.setattr(timeline, "PART_VALUES", 20)
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 1000)


def numbered(first, stop, **more):
    return replace(profile(np.arange(stop - first), np.arange(first, stop), true_soc=0.5), **more)


def test_dated_logs_are_put_in_order_and_what_they_share_counts_once():
    logs = [numbered(first, stop, origin_s=1e9 + first) for first, stop in ((60, 90), (0, 40), (30, 60), (0, 40))]
    with Timeline(logs, Hints()) as found:
        whole, part = joined(list(found.parts())), joined(list(found.parts(17, 55)))
    np.testing.assert_array_equal(whole["time_s"], np.arange(90))
    np.testing.assert_array_equal(whole["current_a"], np.arange(90))
    np.testing.assert_array_equal(part["current_a"], np.arange(17, 55))
    assert (found.origin_s, found.has_one_clock, len(found.remarks)) == (1e9, True, 1) and "true_soc" not in whole


@pytest.mark.parametrize("in_one_log", [False, True])
def test_a_clock_that_starts_again_is_a_gap_of_unknown_length(in_one_log):
    logs = [numbered(0, 30), numbered(30, 50)]
    with Timeline([joined(logs)] if in_one_log else logs, Hints()) as found:
        whole = joined(list(found.parts()))
    np.testing.assert_array_equal(whole["current_a"], np.arange(50))
    np.testing.assert_array_equal(np.diff(whole["time_s"]), np.where(np.arange(49) == 29, BETWEEN_S, 1))
    assert not found.has_one_clock


def test_a_log_that_cannot_be_read_is_left_out_unless_it_is_absent_or_the_only_one(tmp_path):
    (bad := tmp_path / "bad.csv").write_text("no,log\n")
    with Timeline([bad, numbered(0, 30)], Hints()) as found:
        assert found.rows == 30 and "bad.csv" in found.remarks[0]
    for logs, cause in (([bad], "bad.csv"), ([tmp_path / "absent.csv", numbered(0, 30)], "absent"), ([], "no log")):
        with pytest.raises(casmhe.InputError, match=cause):
            Timeline(logs, Hints())
