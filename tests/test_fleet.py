import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from helpers import RICH, assert_same_rows, drive

import casmhe
from casmhe.cli import main
from casmhe.io.tables import write_csv

pytestmark = pytest.mark.usefixtures("compiler")


@pytest.fixture
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    casmhe.save_cell(RICH, "cell.json")
    worn = replace(RICH, capacity_ah=2.5, r0_ohm=RICH.r0_ohm.scaled(1.5))
    cells = {"a/log.csv": RICH, "b/log.csv": RICH, "summary.csv": RICH, "=worn.csv": worn}
    for seed, (name, cell) in enumerate(cells.items()):
        write_csv(name, casmhe.simulate(cell, profile=drive(4000, seed=seed, temperature_c=20.0), soc0=0.95).columns)
    return list(cells)


def assert_results_are_those_of_single_runs(table):
    for row in table[table.status == "ok"].itertuples():
        assert_same_rows(casmhe.estimate(row.log, RICH).columns, pd.read_csv(Path("out", row.result)), 1e-9)


def test_each_log_gets_its_own_result_and_the_weak_cell_stands_out(logs):
    table = casmhe.fleet(logs, RICH, out="out", workers=2)
    assert len({*table.result, "summary.csv"}) == 5
    assert_results_are_those_of_single_runs(table)
    summary = pd.read_csv("out/summary.csv", keep_default_na=False)
    assert list(summary.log) == [*logs[:3], "'=worn.csv"]
    assert list(summary.weak[:3]) == [""] * 3
    assert "capacity" in summary.weak[3] and "resistance" in summary.weak[3]


def test_a_rerun_skips_only_what_is_unchanged(logs):
    def skipped(**options):
        return list(casmhe.fleet(logs, RICH, out="out", workers=1, **options).skipped)

    first = casmhe.fleet(logs, RICH, out="out", workers=1)
    before = Path("out/summary.csv").read_text()
    assert skipped() == [True] * 4
    assert Path("out/summary.csv").read_text() == before
    write_csv(logs[0], casmhe.read_log(logs[0])[:100].columns)
    Path("out", first.result[1]).unlink()
    assert skipped() == [False, False, True, True]
    assert skipped(soc0=0.5) == [False] * 4


def test_a_bad_log_costs_only_itself_and_gives_exit_1(logs, capsys):
    Path("bad.csv").write_text("no,log\n")
    assert main(["fleet", "bad.csv", "absent.csv", logs[0], "--cell", "cell.json", "--out", "a", "--workers", "1"]) == 1
    assert "bad.csv" in capsys.readouterr().err
    assert list(pd.read_csv("a/summary.csv").status) == ["failed", "failed", "ok"]
    assert "true_soc" in casmhe.read_log(logs[0]), "the input in the output folder was overwritten"


def dies_once_in_a_worker(marker):
    """A constraint is traced where the estimator is built, which lets it kill the first worker that gets there."""
    parent = os.getpid()

    def rule(m):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return m.soc <= 2

    return casmhe.robust(constraints=[rule])


def test_a_killed_worker_costs_one_log_which_a_rerun_makes_up(logs, tmp_path):
    method = dies_once_in_a_worker(tmp_path / "died")
    table = casmhe.fleet(logs, RICH, method, out="out", workers=1)
    assert sorted(table.status) == ["failed", "ok", "ok", "ok"]
    assert "killed" in "".join(table.message)
    again = casmhe.fleet(logs, RICH, method, out="out", workers=1)
    assert (set(again.status), again.skipped.sum()) == ({"ok"}, 3)


@pytest.fixture
def scheduler(tmp_path, compiler):
    pytest.importorskip("distributed")
    dask, address = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    shared = [
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        address,
    ]
    elsewhere = {"cwd": tmp_path / "elsewhere", "stderr": subprocess.DEVNULL}
    elsewhere["env"] = os.environ | {"CASMHE_CACHE": str(tmp_path / "workers-cache")}
    elsewhere["cwd"].mkdir()
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "2", "--no-nanny"]] * 2]
    processes = [subprocess.Popen([*dask, *command, *shared], **elsewhere) for command in commands]
    try:
        while not (address.exists() and address.read_text().rstrip().endswith("}")):
            assert processes[0].poll() is None
            time.sleep(0.1)
        yield json.loads(address.read_text())["address"]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_dask_cluster_gives_the_same_results_though_a_worker_dies(logs, scheduler, tmp_path):
    table = casmhe.fleet(logs, RICH, dies_once_in_a_worker(tmp_path / "died"), out="out", scheduler=scheduler)
    assert (tmp_path / "died").exists()
    assert list((tmp_path / "workers-cache").glob("*.so")), "the workers compile for themselves"
    assert set(table.status) == {"ok"}
    assert_results_are_those_of_single_runs(table)
