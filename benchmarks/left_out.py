"""Choose the priors of `robust` without one cell, and see how they do on it. Needs both --data and --service.

Each of two searches scores some sets of priors on every cell, chooses by the scores of all cells but one, and runs its
choice on that one. `near` starts from the shipped values, which have seen every cell, and so flatters them. `wide` owes
them only the middle of its range, but is a crude search.
"""

import json
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import casmhe
from benchmarks import measured, service
from benchmarks.report import Report
from casmhe.battery import priors

CHOSEN = [
    *("ohmic", "slow", "chill", "capacity", "offset", "resistance_drift", "capacity_drift", "aged_drift", "soc_drift"),
    *("ocv_v", "ocv_shift", "aged_shift", "slow_share", "pairs_share", "error_cycles", "error_s"),
    *("correlation_s", "repeating_slow_share", "overpotential_share"),
]
NEAR_FACTORS = np.array([1 / 2, 1, 2])
WIDE_FACTORS, WIDE_DRAWS = np.geomspace(1 / 3, 3, 9), 120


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
    values = {name: getattr(priors.PRIORS, name) * factor for name, factor in zip(CHOSEN, factors, strict=True)}
    with patch.object(priors, "PRIORS", replace(priors.PRIORS, **values)):
        return pd.DataFrame(
            {"cell": case.name, "group": case.run.group} | service.figures(case.run, case.cell, method)
            for case in chosen
        )


def losses(folders: tuple[Path, Path], factors: np.ndarray) -> pd.Series:
    """By cell. The last two terms are the score of the band, which is least where it is as wide as the error."""
    table = scored(factors, cases(*folders), "ekf")
    loss = np.log(table["RMSE"]) + np.log(table["std"]) + table["RMSE"] / table["std"]
    return loss.groupby(table["cell"]).mean()


class Near:
    """Halve and double each prior in turn, and keep for each the best of its three values."""

    draws = np.array([factor**one for one in np.eye(len(CHOSEN)) for factor in NEAR_FACTORS])

    def best(self, loss: np.ndarray) -> np.ndarray:
        return NEAR_FACTORS[loss.reshape(len(CHOSEN), -1).argmin(axis=1)]


class Wide:
    """Draw all at random, and take the minimum of a parabola that is fitted in each one's logarithm."""

    draws = WIDE_FACTORS.max() ** np.random.default_rng(0).uniform(-1, 1, (WIDE_DRAWS, len(CHOSEN)))

    def best(self, loss: np.ndarray) -> np.ndarray:
        drawn, trials = np.log(self.draws), np.log(WIDE_FACTORS)
        design = np.column_stack([np.ones(len(drawn)), drawn, drawn**2])
        slopes, curvatures = np.linalg.lstsq(design, loss, rcond=None)[0][1:].reshape(2, -1)
        return WIDE_FACTORS[np.argmin(np.outer(slopes, trials) + np.outer(curvatures, trials**2), axis=1)]


SEARCHES = {"near": Near(), "wide": Wide()}


def run(report: Report) -> None:
    if report.quick or not (report.data and report.service):
        return report.skip("One cell left out", "name --data and --service, without --quick")
    folders, by_cell = (report.data, report.service), defaultdict(list)
    for case in cases(*folders):
        by_cell[case.name].append(case)

    tables, choices = [scored(np.ones(len(CHOSEN)), cases(*folders), "robust").assign(priors="shipped")], []
    for label, search in SEARCHES.items():
        with ProcessPoolExecutor() as pool:
            loss = pd.DataFrame(pool.map(partial(losses, folders), search.draws))
        for name, own in by_cell.items():
            factors = search.best(loss.drop(columns=name).mean(axis=1).to_numpy())
            choices.append({"search": label, "without": name} | dict(zip(CHOSEN, factors, strict=True)))
            tables.append(scored(factors, own, "robust").assign(priors=label))
    report.table("The chosen priors, as factors on the shipped ones", choices)
    for by in ("cell", "group"):
        means = pd.concat(tables).groupby([by, "priors"]).mean(numeric_only=True).reset_index()
        report.table(f"Means by {by}", means.round(2).fillna("").to_dict("records"))
