"""`casmhe estimate -`: answer each row of a pipe at once."""

import signal
import sys
import time
from collections import Counter

from casmhe.errors import InputError
from casmhe.estimation.estimator import Estimator
from casmhe.estimation.result import count_faults, describe_faults, in_order
from casmhe.io.files import replacing
from casmhe.io.reading.hints import Hints
from casmhe.io.streams import stream_rows
from casmhe.io.tables import write_header, write_row

SAVE_EVERY_S = 10


class _Stop:
    """Ends the run on Ctrl-C or SIGTERM, but only between rows, so that the output and the state agree."""

    def __init__(self) -> None:
        self.waiting, self.asked = True, False

    def __call__(self, *_: object) -> None:
        self.asked = True
        if self.waiting:
            raise KeyboardInterrupt


def follow_pipe(estimator: Estimator, hints: Hints, out: str, state: str | None) -> str:
    """Returns the summary. A bad line ends the run as a signal does: with all rows before it written and saved."""
    statuses: Counter[str] = Counter()
    stop, saved_at, failure = _Stop(), time.monotonic(), None
    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    with replacing(out) as file:
        try:
            for row in stream_rows(sys.stdin.buffer, hints, estimator._since_origin_s):
                stop.waiting = False
                now = in_order(estimator.step(*row[:4]).to_dict())
                if not statuses:
                    write_header(file, now)
                write_row(file, now)
                file.flush()
                statuses[now["status"]] += 1
                if state and out == "-" and time.monotonic() - saved_at > SAVE_EVERY_S:
                    estimator.save(state)
                    saved_at = time.monotonic()
                stop.waiting = True
                if stop.asked:
                    break
        except KeyboardInterrupt:
            pass
        except InputError as error:
            failure = InputError(f"standard input: {error}")
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        if not statuses:
            raise failure or InputError("the standard input had no rows; pipe a header and rows into it")
    if state:
        estimator.save(state)
    if failure:
        raise failure
    faults = describe_faults(count_faults(statuses).items())
    return f"{statuses.total()} rows, final SOC {now['soc']:.3f}, faults: {faults}"
