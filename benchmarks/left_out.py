"""Choose the priors of `robust` without one cell, and see how they do on it. Needs both --data and --service.

Each prior is halved and doubled in turn. The changes are ranked by their gain on all cells but one, and the best few
are made together: as many as does best on those same cells. That set is then run on the cell that was left out. The
search starts from the shipped values, which have seen every cell, so it still flatters them.
"""

import json
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import casmhe
from benchmarks import measured, service
from benchmarks.report import Report
from casmhe import tuning

CHOSEN = [
    *(
        "ohmic",
        "slow",
        "cold_factor",
        "capacity",
        "offset",
        "resistance_drift",
        "capacity_drift",
        "aged_drift",
        "soc_drift",
    ),
    *("ocv_v", "ocv_shift", "aged_shift", "slow_share", "pairs_share", "error_cycles", "error_s"),
    *("correlation_s", "repeating_slow_share", "overpotential_share"),
]
FACTORS = (1 / 2, 2)
CHANGE_COUNTS = (2, 5, 10)  # that are tried together


@dataclass(frozen=True)
class Case:
    name: str  # of the cell
    cell: casmhe.Cell
    run: service.Run


@cache
def cases(data: Path, long_logs: Path) -> list[Case]:
    """A cell goes by the folder of its first fitted log."""
    found, bench = [], measured.Bench(Report("", Path(), False, data, None))
    for case in bench.cases:
        for log, truth, guess in (s for name in case["test"] for s in measured.scenarios(bench.read(name), case)):
            run = service.Run("one discharge", "", pd.DataFrame(log.columns).assign(true_soc=truth), max(guess, 0))
            found.append(Case(Path(case["fit"][0]).parent.name, bench.cell(case), run))
    for case in json.loads((long_logs / "cases.json").read_text()):
        cell, table = service.fitted(long_logs, case), pd.read_csv(long_logs / case["log"])
        runs = service.runs(table, case["group"], case["capacity_ah"])
        found += [Case(Path(case["fit"][0]).parent.name, cell, run) for run in runs]
    return found


def scored(factors: np.ndarray, chosen: list[Case], method: str) -> pd.DataFrame:
    values = {name: tuning.TABLE[name].value * factor for name, factor in zip(CHOSEN, factors, strict=True)}
    tuned = getattr(casmhe, method)(priors=values)
    return pd.DataFrame(
        {"cell": case.name, "group": case.run.group} | service.figures(case.run, case.cell, tuned) for case in chosen
    )


def losses(folders: tuple[Path, Path], factors: np.ndarray) -> pd.Series:
    """By cell. The last two terms are the score of the band, which is least where it is as wide as the error."""
    table = scored(factors, cases(*folders), "ekf")
    loss = np.log(table["RMSE"]) + np.log(table["std"]) + table["RMSE"] / table["std"]
    return loss.groupby(table["cell"]).mean()


def candidates(single_loss: np.ndarray, shipped_loss: float) -> list[np.ndarray]:
    """`single_loss` is by prior and factor."""
    gain, best_factor = shipped_loss - single_loss.min(axis=1), np.take(FACTORS, single_loss.argmin(axis=1))
    rank = np.argsort(np.argsort(-gain))
    return [np.where((rank < count) & (gain > 0), best_factor, 1) for count in CHANGE_COUNTS]


def run(report: Report) -> None:
    if report.quick or not (report.data and report.service):
        return report.skip("One cell left out", "name --data and --service, without --quick")
    folders, by_cell = (report.data, report.service), defaultdict(list)
    for case in cases(*folders):
        by_cell[case.name].append(case)

    shipped, singles = np.ones(len(CHOSEN)), [factor**one for one in np.eye(len(CHOSEN)) for factor in FACTORS]
    with ProcessPoolExecutor() as pool:
        first = pd.DataFrame(pool.map(partial(losses, folders), [shipped, *singles]))
        tried = {}
        for name in by_cell:
            loss = first.drop(columns=name).mean(axis=1).to_numpy()
            tried[name] = candidates(loss[1:].reshape(len(CHOSEN), -1), loss[0])
        distinct = {tuple(factors) for each in tried.values() for factors in each}
        joint = dict(zip(distinct, pool.map(partial(losses, folders), distinct), strict=True))

    tables, choices = [scored(shipped, cases(*folders), "robust").assign(priors="shipped")], []
    for name, own in by_cell.items():
        factors = tried[name][np.argmin([joint[tuple(each)].drop(name).mean() for each in tried[name]])]
        choices.append({"without": name} | dict(zip(CHOSEN, factors, strict=True)))
        tables.append(scored(factors, own, "robust").assign(priors="chosen without the cell"))
    report.table("The chosen priors, as factors on the shipped ones", choices)
    for by in ("cell", "group"):
        means = pd.concat(tables).groupby([by, "priors"]).mean(numeric_only=True).reset_index()
        report.table(f"Means by {by}", means.round(2).fillna("").to_dict("records"))
