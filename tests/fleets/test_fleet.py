import json
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.fleets import pools
from casmhe.io.tables import write_csv
from tests.helpers import RICH, assert_same_rows, drive

pytestmark = pytest.mark.usefixtures("compiler", "long_run")


@pytest.fixture
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    casmhe.save_cell(RICH, "cell.json")
    worn = replace(RICH, capacity_ah=2.5, r0_ohm=RICH.r0_ohm.scaled(1.5))
    cells = {"a/log.csv": RICH, "b/log.csv": RICH, "summary.csv": RICH, "=worn.csv": worn}
    for seed, (name, cell) in enumerate(cells.items()):
        write_csv(name, casmhe.simulate(cell, profile=drive(4000, seed=seed, temperature_c=20.0), soc0=0.95).columns)
    return list(cells)


def assert_results_are_those_of_single_runs(table, method=None):
    for row in table[table.status == "ok"].itertuples():
        assert_same_rows(casmhe.estimate(row.log, RICH, method).columns, pd.read_csv(Path("out", row.result)), 1e-9)


@pytest.mark.slow
def test_each_log_gets_its_own_result_and_the_weak_cell_stands_out(logs):
    table = casmhe.fleet(logs, RICH, out="out", workers=2)
    assert len({*table.result, "summary.csv"}) == 5
    assert_results_are_those_of_single_runs(table)
    summary = pd.read_csv("out/summary.csv", keep_default_na=False)
    assert list(summary.log) == [*logs[:3], "'=worn.csv"]
    assert list(summary.weak[:3]) == [""] * 3
    assert "capacity" in summary.weak[3] and "resistance" in summary.weak[3]


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_though_a_worker_dies(logs, scheduler, tmp_path):
    table = casmhe.fleet(logs, RICH, dies_once_in_a_worker(tmp_path / "died"), out="out", scheduler=scheduler)
    assert (tmp_path / "died").exists()
    assert list((tmp_path / "workers-cache").glob("*.so")), "the workers compile for themselves"
    assert set(table.status) == {"ok"}
    assert_results_are_those_of_single_runs(table, casmhe.robust(skip_solves=False))


@pytest.mark.slow
def test_a_failed_rerun_leaves_no_result_that_looks_current(logs):
    def run():
        casmhe.fleet(logs[:1], RICH, out="out", workers=1)
        return {path.name: path.read_bytes() for path in Path("out").glob("log*")}

    result, log = run()["log.csv"], Path(logs[0]).read_bytes()
    Path(logs[0]).write_text("no,log\n")
    assert run() == {"log.csv.outdated": result}
    Path(logs[0]).write_bytes(log)
    assert list(run()) == ["log.csv"]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity on this system")
def test_the_default_workers_keep_to_the_affinity(logs, monkeypatch):
    def local(workers):
        raise SystemExit(workers)

    cores = os.sched_getaffinity(0)
    monkeypatch.setattr(pools, "local", local)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with pytest.raises(SystemExit, match=r"^1$"):
            casmhe.fleet(logs, RICH, out="out")
    finally:
        os.sched_setaffinity(0, cores)


def test_sigterm_takes_a_busy_worker_along():
    code = """if True:
        import time
        from casmhe.fleets import pools
        with pools.local(1) as pool:
            pool.call(lambda: print("busy", flush=True) or time.sleep(60))
    """
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        assert parent.stdout.readline().strip() == b"busy"
        parent.terminate()
        assert parent.communicate(timeout=30)[0] == b"", "the pipe ends once no worker holds it"


@pytest.fixture
def threaded():
    """A cluster in this process: one worker with two threads."""
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        yield cluster


@pytest.mark.slow
def test_a_threaded_worker_estimates_two_logs_at_once(logs, threaded, monkeypatch):
    run, both = PackEstimator.run, threading.Barrier(2, timeout=30)
    with monkeypatch.context() as patch:
        patch.setattr(PackEstimator, "run", lambda *arguments: (both.wait(), run(*arguments))[1])
        table = casmhe.fleet(logs, RICH, out="out", scheduler=threaded.scheduler_address)
    assert set(table.status) == {"ok"}
    assert_results_are_those_of_single_runs(table)


def test_a_download_may_outlast_the_looks_for_workers_but_not_the_workers(threaded, monkeypatch):
    class SlowToSend:
        def __reduce__(self):
            time.sleep(0.3)
            return str, ("arrived",)

    monkeypatch.setattr(pools, "LOOK_FOR_WORKERS_EVERY_S", 0.05)
    monkeypatch.setattr(pools, "WAIT_FOR_WORKERS_S", 0.1)
    with pools.cluster(threaded.scheduler_address) as pool:
        assert pool.call(lambda: SlowToSend()) == "arrived"
        threaded.scale(3)
        threaded.wait_for_workers(3)
        assert pool.slots() == 6
        threaded.scale(0)
        while threaded.workers:
            time.sleep(0.05)
        with pytest.raises(pools.WorkerLost, match="no workers"):
            pool.call(abs, 1)
