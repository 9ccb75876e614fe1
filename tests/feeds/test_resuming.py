"""However a log is cut up, repeated or interrupted, the output has the rows of one run, and the state is at its end."""

import errno
import io
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.feeds import outputs
from casmhe.io.locks import locked
from tests.feeds.logs import (
    COMMAND,
    FLAGS,
    TIME_S,
    assert_one_run,
    command_saving_every,
    from_file,
    piped,
    saved_time_s,
    text,
    wait_for,
)
from tests.helpers import RICH
from tests.io.test_long_logs import use_small_parts
from tests.stored import FIXTURES

ALL = slice(None)
CLOCKS = {
    "steady": TIME_S,
    "coarse": TIME_S // 7 * 7,
    "set back": np.where(TIME_S < 90, TIME_S, TIME_S - 60),
}


@pytest.mark.parametrize("dated", [True, False])
def test_a_resumed_pipe_appends_to_its_csv(monkeypatch, folder, dated):
    for rows in (slice(50), slice(50, 51), slice(51, 120)):
        assert piped(text(rows, dated=dated), monkeypatch) == 0
    assert_one_run(slice(120))
    assert sorted(path.name for path in folder.iterdir()) == ["cell.json", "soc.csv", "state.json"]


@pytest.mark.parametrize("clock", ["steady", "coarse"])
def test_a_pipe_passes_over_dated_rows_that_come_again(monkeypatch, capsys, clock):
    for rows in (slice(52), slice(52), slice(30, 120)):
        assert piped(text(rows, CLOCKS[clock]), monkeypatch) == 0
    assert_one_run(slice(120), time_s=CLOCKS[clock])
    assert "no new rows" in capsys.readouterr().out


def test_so_it_does_after_its_csv_has_been_moved(monkeypatch):
    piped(text(slice(50)), monkeypatch)
    Path("soc.csv").rename("archive.csv")
    piped(text(slice(60)), monkeypatch)
    assert list(pd.read_csv("soc.csv").time_s) == list(TIME_S[50:60])


def test_a_last_row_from_the_future_holds_nothing_up(monkeypatch):
    piped(text(slice(20)) + "2224-01-01 00:00:00,1.000,3.9000\n", monkeypatch)
    piped(text(slice(20, 50)), monkeypatch)
    assert len(pd.read_csv("soc.csv")) == 51


def test_a_new_state_keeps_the_rows_of_an_earlier_one(monkeypatch):
    piped(text(slice(40)), monkeypatch)
    piped(text(slice(5)), monkeypatch, "--out soc.csv --state mistyped.json")
    assert_one_run(slice(40), "soc.1.csv")


def test_an_uptime_clock_that_starts_again_is_no_repeat(monkeypatch):
    for _ in range(2):
        piped(text(slice(40), dated=False), monkeypatch)
    assert_one_run(np.r_[:40, :40])


@pytest.mark.parametrize(("flags", "older_state"), [("", True), ("--min-voltage 3 --max-voltage 4.2", False)])
def test_a_csv_that_cannot_be_continued_is_set_aside(monkeypatch, capsys, flags, older_state):
    piped(text(slice(20)), monkeypatch)
    shutil.copy("state.json", "backup.json")
    piped(text(slice(20, 40)), monkeypatch)
    if older_state:
        shutil.copy("backup.json", "state.json")
    assert piped(text(slice(40, 50)), monkeypatch, f"--out soc.csv {flags}") == 0
    assert_one_run(slice(40), "soc.1.csv")
    assert len(pd.read_csv("soc.csv")) == 10
    assert "kept as soc.1.csv" in capsys.readouterr().err


def test_a_state_with_no_bookmark_finds_its_csv_and_its_place_by_its_clock(monkeypatch):
    piped(text(slice(40)), monkeypatch)
    casmhe.Estimator.load("state.json", RICH, "ekf").save("state.json")
    piped(text(slice(80)), monkeypatch)
    assert_one_run(slice(80))


def test_a_stored_state_keeps_its_place_among_rows_of_one_time():
    shutil.copy(FIXTURES / "state-v7-bookmark.json", "state.json")  # after 52 rows
    from_file(text(slice(80), CLOCKS["coarse"]))
    assert list(pd.read_csv("soc.csv").time_s) == list(CLOCKS["coarse"][52:80])


def test_a_resumed_pipe_keeps_its_earlier_parquet(monkeypatch):
    pytest.importorskip("pyarrow")
    for rows in (slice(20), slice(20, 50)):
        assert piped(text(rows), monkeypatch, "--out soc.parquet") == 0
    assert [len(pd.read_parquet(name)) for name in ("soc.1.parquet", "soc.parquet")] == [20, 30]


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_file_that_has_grown_gives_only_its_new_rows(clock, dated):
    for end in (45, 45, 100, 101, 200):
        assert from_file(text(slice(end), CLOCKS[clock], dated)) == 0
    assert_one_run(slice(200), time_s=CLOCKS[clock])


def test_so_does_a_long_file_and_one_first_run_without_the_flag(monkeypatch, long_run):
    use_small_parts(monkeypatch)
    monkeypatch.setattr("casmhe.io.logs.SHORT_VALUES", 100)
    from_file(text(slice(130), dated=False), "--out soc.csv")
    from_file(text(ALL, dated=False))
    assert_one_run(ALL)


@pytest.mark.parametrize("clock", ["steady", "coarse"])
def test_a_dated_file_may_also_lose_its_start(clock):
    for rows in (slice(60), slice(35, 130), slice(10, 50), slice(133, 200)):
        assert from_file(text(rows, CLOCKS[clock])) == 0
    assert_one_run(np.r_[:130, 133:200], time_s=CLOCKS[clock])


def test_it_may_do_so_while_the_clocks_are_set_back():
    for rows in (slice(60), slice(10, 110), slice(20, 130), slice(30, 200)):
        from_file(text(rows, CLOCKS["set back"]))
    assert_one_run(slice(200), time_s=CLOCKS["set back"])


def test_a_file_with_no_dates_that_may_repeat_rows_is_warned_of(capsys):
    from_file(text(slice(60), dated=False))
    from_file(text(slice(30, 90), dated=False))
    assert "all its rows count as new" in capsys.readouterr().err


def test_a_line_that_is_being_written_and_a_log_that_is_just_begun_wait_for_the_next_run():
    for content in (text(slice(40), dated=False)[:-3], text(slice(0), dated=False), "", text(slice(60), dated=False)):
        assert from_file(content) == 0
    assert_one_run(slice(60))


def test_a_file_replaces_its_output_unless_told_to_append():
    from_file(text(slice(60)))
    from_file(text(slice(60, 100)), "--out soc.csv")
    assert list(pd.read_csv("soc.csv").time_s) == list(TIME_S[60:100])


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--out other.csv", "other columns"), ("--out o.parquet", "CSV"), ("--out soc.csv --plot soc.png", "--plot")],
)
def test_what_cannot_be_appended_is_refused_and_changes_nothing(capsys, flags, words):
    Path("other.csv").write_text("a,b\n1,2\n")
    assert from_file(text(slice(20)), f"--append {flags}") == 2
    assert words in capsys.readouterr().err
    assert (Path("other.csv").read_text(), Path("state.json").exists()) == ("a,b\n1,2\n", False)


def test_a_second_run_on_a_state_is_refused_by_any_name(capsys):
    Path("link.json").symlink_to("state.json")
    with locked("link.json"):
        assert from_file(text(slice(20))) == 2
    assert "state.json is in use by another run" in capsys.readouterr().err
    with locked("soc.csv"):
        assert from_file(text(slice(20))) == 2
    assert from_file(text(slice(20))) == 0


class Killed(BaseException):
    """Nothing catches it, so nothing is tidied up."""


@pytest.mark.parametrize("share", [0, 0.3, 0.999, 1])
def test_a_save_that_was_cut_short_is_finished_or_undone(monkeypatch, folder, share):
    def die(self, offset):
        with Path(self.path).open("ab") as file:
            file.write(self.held[: int(share * len(self.held))])
        raise Killed

    from_file(text(slice(40)))
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(outputs.GrowingCsv, "store", die)
        from_file(text(slice(80)))
    from_file(text(slice(100, 120)))
    assert_one_run(np.r_[: 80 if share == 1 else 40, 100:120])
    assert not list(folder.glob(".*"))


class Filling(io.RawIOBase):
    """An output that fails after so many bytes."""

    def __init__(self, room, code):
        self.content, self._room, self._code = b"", room, code

    def write(self, data):
        if not (fitting := bytes(data)[: self._room - len(self.content)]):
            raise OSError(self._code, os.strerror(self._code))
        self.content += fitting
        return len(fitting)


@pytest.mark.parametrize(("code", "source"), [(errno.ENOSPC, "rows"), (errno.EPIPE, "batches"), (errno.EPIPE, "file")])
def test_a_stream_that_fails_leaves_the_state_of_its_last_whole_row(monkeypatch, capsys, long_run, code, source):
    stream = Filling(65_000, code)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", SimpleNamespace(buffer=stream, flush=lambda: None))
        if source == "file":
            assert from_file(text(ALL), "--append --out -") == 2
        else:
            assert piped(text(ALL), monkeypatch, "--out -", 1 if source == "rows" else 100) == 2
    assert capsys.readouterr().err.count("cannot write the standard output") == 1
    Path("soc.csv").write_bytes(stream.content[: stream.content.rindex(b"\n") + 1])
    assert 200 < saved_time_s() == pd.read_csv("soc.csv").time_s.iloc[-1] < 299
    from_file(text(ALL))
    assert_one_run(ALL)


def test_a_full_disk_leaves_rows_and_state_as_they_were(monkeypatch, capsys, folder):
    def sync(descriptor):
        if os.path.samestat(os.fstat(descriptor), Path("soc.csv").stat()):
            raise OSError(errno.ENOSPC, "No space left on device")

    piped(text(slice(40)), monkeypatch)
    monkeypatch.setattr(os, "fsync", sync)
    assert piped(text(slice(40, 80)), monkeypatch) == 2
    assert "cannot write soc.csv: No space" in capsys.readouterr().err
    assert_one_run(slice(40))
    assert (saved_time_s(), list(folder.glob(".*"))) == (39, [])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no /dev/full")
@pytest.mark.parametrize("line", ["convert log.csv --out - >/dev/full", "convert log.csv --out o.csv >/dev/full"])
def test_any_command_says_in_one_line_that_its_output_is_full(line):
    Path("log.csv").write_text(text(ALL, dated=False))
    done = subprocess.run(f"{shlex.join(COMMAND)} {line}", shell=True, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n"), "No space left" in done.stderr) == (2, 1, True)


def test_an_idle_pipe_is_saved(long_run):
    line = [*command_saving_every(0.3), *shlex.split(f"estimate - {FLAGS} --out soc.csv")]
    with subprocess.Popen(line, stdin=subprocess.PIPE, bufsize=0) as process:
        process.stdin.write(text(slice(30)).encode())
        wait_for(lambda: Path("state.json").exists() and saved_time_s() == 29)
        process.kill()
    assert_one_run(slice(30))


def test_a_closed_terminal_saves_the_state(long_run):
    line = [*command_saving_every(1000), *shlex.split(f"estimate - {FLAGS} --out -")]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        process.stdin.write(text(slice(30)).encode())
        assert all(process.stdout.readline() for _ in range(31))
        process.send_signal(signal.SIGHUP)
        assert (process.wait(30), saved_time_s()) == (0, 29)
