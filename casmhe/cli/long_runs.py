"""`casmhe estimate` on a long file, of which only a few parts are in memory at a time."""

from contextlib import closing
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from casmhe.battery.cell import Cell
from casmhe.battery.log import Log
from casmhe.battery.pack import Pack, layout_of
from casmhe.battery.plausibility import mismatch
from casmhe.estimation.estimator import Estimator, check_fits
from casmhe.estimation.limiting import check_request
from casmhe.estimation.relay import Relay
from casmhe.estimation.summary import Summary
from casmhe.io.long_logs import LongLog
from casmhe.io.tables import writing


def follow_file(estimator: Estimator, log: LongLog, limits: dict[str, float] | None, out: str) -> str | None:
    """Returns the summary; or None, with nothing done, if only the whole log can tell whether it is this cell's."""
    cell = estimator.cell
    request = check_request(cell, limits) if limits else None
    pack, has_cells = layout_of(log.excerpt, estimator._known_pack, cell)
    if not _surely_fits(pack.one_cell(log.excerpt), cell, pack):
        return None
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


def _surely_fits(excerpt: Log, cell: Cell, pack: Pack) -> bool:
    """An excerpt has a log's typical readings, but not the charge that it moves: so try none, and then a great deal."""
    check_fits(replace(excerpt, columns=excerpt.columns | {"time_s": np.zeros(len(excerpt))}), cell, pack)
    hourly_s = np.arange(0, 3600 * len(excerpt), 3600, dtype=float)
    return not mismatch(cell, hourly_s, np.abs(excerpt["current_a"]), excerpt["voltage_v"], pack)
