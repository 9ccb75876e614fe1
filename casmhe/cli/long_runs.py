"""`casmhe estimate` on a long file, of which only a few parts are in memory at a time."""

from contextlib import closing
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from casmhe.battery.pack import layout_of
from casmhe.battery.plausibility import DOUBTFUL_C_RATE, usual_c_rate
from casmhe.estimation.estimator import Estimator, check_fits
from casmhe.estimation.limiting import check_request
from casmhe.estimation.relay import Relay
from casmhe.estimation.summary import Summary
from casmhe.io.long_logs import LongLog
from casmhe.io.tables import writing


def can_follow(estimator: Estimator, log: LongLog) -> bool:
    """False if only the whole log can tell whether it is this cell's. Raises InputError if it is not."""
    cell = estimator.cell
    pack, _ = layout_of(log.excerpt, estimator._known_pack, cell)
    one = pack.one_cell(log.excerpt)
    # An excerpt has a log's typical readings, but not the charge that it moves, so no time may pass in it.
    check_fits(replace(one, columns=one.columns | {"time_s": np.zeros(len(one))}), cell, pack)
    return usual_c_rate(cell, one["current_a"]) <= DOUBTFUL_C_RATE


def follow_file(estimator: Estimator, log: LongLog, limits: dict[str, float] | None, out: str) -> str:
    """Returns the summary."""
    cell = estimator.cell
    request = check_request(cell, limits) if limits else None
    pack, has_cells = layout_of(log.excerpt, estimator._known_pack, cell)
    estimator._settle(pack, has_cells)
    relay, summary = Relay(estimator, request), Summary(estimator.method.name, cell.capacity_ah, pack)
    with (
        writing(out) as writer,
        tqdm(total=log.rows, unit="row", delay=1, leave=False, disable=None) as bar,
        closing(relay.through(log.parts(), has_cells)) as estimated,
    ):
        for part, columns in estimated:
            writer.write(columns)
            summary.add(columns, part)
            bar.update(len(part))
    return summary.text(estimator._cell_table())
