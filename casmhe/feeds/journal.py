"""Advance a run's rows and its state together, so that a kill at any moment leaves two that agree.

A save takes three steps: write the new state under a hidden name, append the rows, and rename the state. The hidden
name has the size of the CSV before the rows. So the next run can finish a save that was cut short, or undo it.
"""

import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from casmhe.cell.measured_log import Log
from casmhe.errors import InputError
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.feeds.bookmarks import LogPosition, SeenRows, bookmark_of
from casmhe.feeds.outputs import GrowingCsv, Output, OutputError, Stream, ends_with, size_of
from casmhe.graph.expressions import Array
from casmhe.io.files import is_stream, write_errors
from casmhe.io.locks import locked
from casmhe.io.states import load_state

SAVE_EVERY_S = 5.0  # so that a kill costs under 10 s of rows, also on a slow disk
MOST_HELD_BYTES = 8 << 20


class Journal:
    """The rows that an estimator takes, its output, and its state file. Either of the last two may be None."""

    def __init__(self, estimator: PackEstimator, output: Output | None, state: str | None) -> None:
        self.seen: SeenRows | None = None  # if the log may repeat rows that the state has had
        self._estimator, self._output, self._state = estimator, output, state
        self._position = LogPosition()
        self._is_unsaved, self._due_s = False, 0.0

    def skip_seen(self, readings: Array) -> int:
        """Pass over the leading rows that the state has had, and return their count."""
        if count := self.seen.among(readings[:, 0]) if self.seen else 0:
            self._position.advance(readings[:count])
        return count

    def take(self, readings: Array, answer: Callable[[], float], as_log: Callable[[], Log] | None = None) -> None:
        """Have some rows estimated and written by `answer`, which returns the last SOC.

        If a stream takes only some of them, the estimator goes back and takes just so many, from `as_log`. A single
        row is written whole or not at all, so it needs none.
        """
        estimator, stream = self._estimator, self._output if isinstance(self._output, Stream) else None
        before = estimator.engine.runner.state.copy() if stream and not estimator.engine.is_fresh else None
        written = stream.rows if stream else 0
        try:
            self._note(readings, answer())
        except OutputError:
            assert stream
            count = stream.rows - written
            if count or self._is_unsaved:
                estimator.engine.runner.state[:] = 0 if before is None else before
            if count and as_log:
                self._note(
                    readings[:count], estimator.run_packed(estimator.packed_rows(as_log()[:count]), None)["soc"][-1]
                )
            self.save()
            raise
        self.save_if_due()

    def _note(self, readings: Array, soc: float) -> None:
        if self._state:
            self._position.advance(readings, soc)
        self._is_unsaved = True

    def save_if_due(self) -> None:
        output = self._output
        if output is None or isinstance(output, Stream | GrowingCsv):  # any other file exists only at the end
            holds_much = isinstance(output, GrowingCsv) and len(output.held) > MOST_HELD_BYTES
            if holds_much or time.monotonic() >= self._due_s:
                self.save()

    def save(self) -> None:
        if not self._is_unsaved:
            return
        self._is_unsaved, self._due_s = False, time.monotonic() + SAVE_EVERY_S  # a failure ends the run
        try:
            if isinstance(self._output, GrowingCsv):
                self._save_with_rows(self._output)
            elif self._state:
                self._estimator.save(self._state, self._position.bookmark())
        except InputError as error:
            raise OutputError(str(error)) from None

    def _save_with_rows(self, output: GrowingCsv) -> None:
        offset = output.next_offset()
        if not self._state:
            return output.store(offset)
        state = Path(os.path.realpath(self._state))
        draft = state.with_name(f"{_draft_prefix(state)}{offset}")
        try:
            self._estimator.save(draft, self._position.bookmark())
            _sync_folder(state.parent)
            output.store(offset)
        except InputError as error:
            draft.unlink(missing_ok=True)
            raise InputError(str(error).replace(str(draft), self._state)) from None
        _adopt(draft, state)


@contextmanager
def locked_and_recovered(state: str | None, out: str | None) -> Iterator[None]:
    """Keep a state file and its output for this run alone, and first settle any save that was cut short."""
    if not state:
        yield
        return
    if state == "-":
        raise InputError("the state is read as well as written; give --state a file")
    with locked(state), locked(out) if out and not is_stream(out) else nullcontext():
        with write_errors(state):
            _recover(Path(os.path.realpath(state)), out)
        yield


def _recover(state: Path, out: str | None) -> None:
    prefix = re.escape(_draft_prefix(state))
    for draft in state.parent.iterdir():
        if (found := re.fullmatch(rf"{prefix}(\d+)", draft.name)) and out:
            offset, new = int(found[1]), bookmark_of(load_state(draft))
            if new and size_of(out) > offset and ends_with(out, new):
                _adopt(draft, state)
                continue
            old = bookmark_of(load_state(state)) if state.exists() else None
            if old and size_of(out) > offset and ends_with(out, old, offset):
                os.truncate(out, offset)
        if found or re.fullmatch(rf"\.{prefix}\d+\.\w+\.part", draft.name):
            draft.unlink()


def _draft_prefix(state: Path) -> str:
    return f".{state.name[:70]}.next-"


def _adopt(draft: Path, state: Path) -> None:
    with write_errors(state):
        if state.exists():
            shutil.copymode(state, draft)
        draft.replace(state)


def _sync_folder(folder: Path) -> None:
    """Put a new name on the disk, so that after a power cut no rows are there without it."""
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
