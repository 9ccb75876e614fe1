"""A battery's health from its logs: the whole way from the files to a `Health`."""

import os
import warnings
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

from casmhe.ageing.battery import Battery
from casmhe.ageing.findings import Findings, findings_of
from casmhe.ageing.history import replacement_row
from casmhe.ageing.own_cell import OwnCell, own_cell
from casmhe.ageing.result import Health
from casmhe.ageing.timeline import Timeline
from casmhe.ageing.tracking import Tracker
from casmhe.cell.measured_log import Log
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError, check_number
from casmhe.estimation.compile_choice import compiling_if_worthwhile
from casmhe.estimation.pack_estimator import PackEstimator, check_excerpt_fits
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.read_options import as_hints
from casmhe.methods.variants import robust
from casmhe.pack.layout import Pack, as_pack, layout_of
from casmhe.tuning import DEFAULTS, Priors, check_priors, names_in

END_OF_LIFE = 0.8
NEVER = 100  # as a threshold on a share


def health(
    logs: Any,
    cell: Cell | PathLike,
    *,
    pack: str | None = None,
    end_of_life: float = END_OF_LIFE,
    priors: Mapping[str, float] | None = None,
    read_options: Mapping[str, Any] | PathLike | None = None,
    progress: bool = False,
) -> Health:
    """Find how worn a battery is, and how long it will last, from all of its logs.

    Args:
        logs: One log, or a list of the battery's: each a `Log`, a file, a DataFrame or a dict of columns. Those with
            dates are put in order.
        cell: A `Cell`, a cell file or a built-in name. One from a label is first fitted to the logs.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. Default None, for one cell, or for
            a string of as many as the log has cell voltages. With a cell from a label, the voltage tells how many.
        end_of_life: The state of health at which the battery is worn out, as a share of its rating. Default 0.8.
        priors: Changes to the tuning's group `ageing`, by name. Default None.
        read_options: Keywords for `read_log`, or a file from `casmhe convert --save-read-options`. Default None.
        progress: Whether to show a progress bar on a terminal. Default False.

    Returns an object with `verdict`, `capacity_ah`, `soh`, `r0_factor`, `cycles`, `cycles_left` and their bands as
    attributes, each None if the logs cannot tell it; and with `to_dict()`, `to_frame(by)` for the history by 'day' or
    'cycle', `summary()`, and `to_html(path)` for the report.
    """
    from tqdm import tqdm

    cell, given_pack, end_of_life = as_cell(cell), as_pack(pack), check_end_of_life(end_of_life)
    tuning = Priors(check_priors(priors, names_in("ageing")))
    is_one = isinstance(logs, str | os.PathLike | Log | Mapping) or hasattr(logs, "columns")
    if not is_one and not hasattr(logs, "__iter__"):
        raise InputError(f"the logs are a {type(logs).__name__}; give a file, a DataFrame, or a list of them")
    with (
        Timeline([logs] if is_one else logs, as_hints(read_options)) as timeline,
        tqdm(unit="row", delay=1, leave=False, disable=None if progress else True) as bar,
        compiling_if_worthwhile(timeline.rows, timeline.excerpt, robust(), hindsight=False, limits=None),
    ):
        found = assess(timeline, cell, given_pack, end_of_life, tuning, bar.update)
    for remark in timeline.remarks:
        warnings.warn(remark, CasmheWarning, stacklevel=2)
    return Health(found)


def check_end_of_life(value: object) -> float:
    if not 0 < (share := check_number("end_of_life", value, required=True)) < 1:
        raise InputError(f"the end of life is {share:g}; give a share of the rating between 0 and 1, such as 0.8")
    return share


def assess(
    timeline: Timeline,
    cell: Cell,
    given_pack: Pack | None,
    end_of_life: float,
    priors: Priors = DEFAULTS,
    progress: Callable[[int], object] = lambda _: None,
) -> Battery:
    pack, has_cells = layout_of(timeline.excerpt, given_pack, cell)
    check_excerpt_fits(pack.one_cell(timeline.excerpt), cell, pack)
    own, rated_ah = own_cell(timeline, cell, pack, priors), (cell.rated_ah or cell.capacity_ah) * pack.parallel
    estimator = _estimator(own, pack, has_cells, priors)

    def follow(first: int, stop: int | None) -> Findings | int:
        """Return what these rows show; or, if they run to the end, the row of any replacement instead."""
        tracker, looked = Tracker(estimator, rated_ah, timeline.origin_s, priors), 0
        for part in chain(timeline.parts(first, stop), [None]):
            if part is None:
                tracker.end_period()
            else:
                tracker.take(part, progress)
            may_change = stop is None and not own.refusal
            if may_change and (row := replacement_row(tracker.periods, looked, own.scale_std, priors)):
                return first + row
            looked = len(tracker.periods)
        return findings_of(tracker, estimator, own, rated_ah, end_of_life, priors)

    histories, first = list[Findings](), 0
    while isinstance(found := follow(first, None), int):
        earlier = follow(first, found)
        assert isinstance(earlier, Findings)
        histories.append(earlier)
        first = found
    return Battery(
        histories=[*histories, found],
        own=own,
        pack=pack,
        rated_ah=rated_ah,
        end_of_life=end_of_life,
        names=timeline.names,
        remarks=timeline.remarks,
        origin_s=timeline.origin_s,
        has_clock=timeline.has_one_clock,
    )


def _estimator(own: OwnCell, pack: Pack, has_cells: bool, priors: Priors) -> PackEstimator:
    """Make an estimator that takes little for granted.

    Its hypotheses may widen its bands and find a mismatch, but not overrule it: their own capacity is the rougher one.
    """
    unknown = {"capacity": priors.unknown_capacity, "gap_odds": priors.hiding_odds}
    unknown |= dict.fromkeys(["ohmic", "slow"], priors.unknown_resistance)
    method = robust(priors=unknown | dict.fromkeys(["overrule_soc", "overrule_capacity"], NEVER))
    estimator = PackEstimator(own.cell, method, None, str(pack))
    estimator.settle_layout(pack, has_cells)
    estimator.warns = estimator.names_swaps = False
    return estimator
