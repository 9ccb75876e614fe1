"""A particle model: the wait for its first row, a step against do-mpc's, and whether its band is honest."""

import copy
import os
import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import casadi as ca
import numpy as np

import casmhe
from benchmarks.models import drive, particle, particle_truth
from benchmarks.report import Report, Row, rms, timed
from casmhe.mhe.system import Named
from casmhe.mhe.user_model import FlatModel

FIRST_ROW = """
import casmhe
from benchmarks.models import particle
assert casmhe.Observer(particle({shells})).step(0, {{"i": 1, "v": 3.9}}).status == "ok"
"""
HORIZON, TURN_ROWS = 10, 20


def run(report: Report) -> None:
    shells = 5 if report.quick else 10
    if not report.quick:
        report.table("From an empty cache, in a new process", [_first_row(count) for count in (10, 20)])
    if find_spec("do_mpc"):
        report.table(f"A step at {2 * shells} states", _against_do_mpc(shells, 30 if report.quick else 600))
    else:
        report.skip("Against do-mpc", 'install the extra: pip install ".[bench]"')
    report.table("The mean of xn at 10 states, from 200 s on", _honesty(5, 1 if report.quick else 40, report.quick))


def _first_row(shells: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", FIRST_ROW.format(shells=shells)]
        seconds, _ = timed(subprocess.run, command, env=os.environ | {"CASMHE_CACHE": folder}, check=True)
        casmhe.export(particle(shells), out=f"{folder}/c")
        size = Path(folder, "c/casmhe_generated.inc").stat().st_size
        return {"states": 2 * shells, "to the first row, s": seconds, "exported C, MB": size / 1e6}


def _against_do_mpc(shells: int, rows: int) -> list[Row]:
    model = particle(shells)
    log = casmhe.simulate(model, profile=drive(rows), truth=particle_truth(0.77))
    observer, rival = casmhe.Observer(model, casmhe.robust(horizon=HORIZON)), DoMpc(model)
    steps = {"do-mpc": rival.step, "robust": lambda t, i, v: observer.step(t, {"i": i, "v": v}).mean_xn}
    taken = {name: [] for name in steps}
    for start in range(0, rows, TURN_ROWS):
        for name, step in steps.items():
            taken[name] += [
                timed(step, *row) for row in log[["time_s", "i", "v"]].to_numpy()[start : start + TURN_ROWS].tolist()
            ]
    seconds = {name: np.array([each for each, _ in results[HORIZON:]]) for name, results in taken.items()}
    return [
        {
            "estimator": name,
            "median, ms": 1e3 * np.median(each),
            "mean, ms": 1e3 * each.mean(),
            "do-mpc's median over this": np.median(seconds["do-mpc"]) / np.median(each),
            "do-mpc's mean over this": seconds["do-mpc"].mean() / each.mean(),
            "last error of the mean of xn": taken[name][-1][1] - log.true_mean_xn.iloc[-1],
        }
        for name, each in seconds.items()
    ]


def _honesty(shells: int, runs: int, quick: bool) -> list[Row]:
    """Each run has a load and a noise of its own. The guess of the mean is 0.64, give or take 0.09."""
    model = particle(shells)
    starts = {
        "0.77": [0.77] * runs,
        "0.52 to 0.80": np.linspace(0.52, 0.8, runs),
        "drawn from the prior": [None] * runs,
    }
    methods = {"robust": casmhe.robust()}
    if not quick:
        methods |= {"arrival='kalman'": casmhe.robust(arrival="kalman"), "ekf": casmhe.ekf(), "ukf": casmhe.ukf()}
        methods |= {"arrival='kalman', converged": casmhe.robust(arrival="kalman", iterations=None)}
    observers, table = {name: casmhe.Observer(model, method) for name, method in methods.items()}, []
    for case, xns in starts.items():
        logs = [
            casmhe.simulate(
                model, profile=drive(500, seed), seed=seed, draw=xn is None, truth=xn and particle_truth(xn)
            )
            for seed, xn in enumerate(xns, 1000)
        ]
        for name, observer in observers.items():
            results = [copy.copy(observer).run(log)[200:] for log in logs]
            errors = np.array(
                [result.mean_xn - log.true_mean_xn[200:] for result, log in zip(results, logs, strict=True)]
            )
            inside = np.abs(errors) < 3 * np.array([result.mean_xn_std for result in results])
            table.append(
                {"true start": case, "method": name, "RMSE": rms(errors), "within 3 stds, %": 100 * inside.mean()}
            )
    return table


class DoMpc:
    """do-mpc's MHE of a particle model, with its bounds, priors and noises: collocation, and IPOPT to convergence."""

    def __init__(self, ours: casmhe.Model) -> None:
        with warnings.catch_warnings(action="ignore"):
            import do_mpc

        entries, model = FlatModel(ours), do_mpc.model.Model("continuous", "SX")
        x, p = model.set_variable("_x", "x", (len(entries.states), 1)), model.set_variable("_p", "p", (3, 1))
        before, now = (model.set_variable("_tvp", name) for name in ("before", "now"))
        m = Named.of(dict(zip(entries.variables, ca.vertsplit(ca.vertcat(p, x)), strict=True)), entries.vectors)
        model.set_rhs("x", ca.vcat(list(ours.ode(Named(m, i=before)).values())), process_noise=True)
        model.set_meas("v", ours.measure(Named(m, i=now))["v"], meas_noise=True)
        self._mean = ca.Function("mean", [x], [ours.derived(m)["mean_xn"]])
        model.setup()

        def numbers(part, name):
            return np.array([getattr(each, name) for each in part.values()])

        self._mhe = mhe = do_mpc.estimator.MHE(model, ["p"])
        mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = HORIZON, 1.0, True
        mhe.settings.store_lagr_multiplier = False
        mhe.settings.supress_ipopt_output()
        spreads = [
            numbers(entries.states, "std"),
            [entries.outputs["v"]],
            numbers(entries.parameters, "std"),
            numbers(entries.states, "drift"),
        ]
        mhe.set_default_objective(*(np.diag(np.power(each, -2)) for each in spreads))
        mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = 0, 1
        mhe.bounds["lower", "_p_est", "p"] = numbers(entries.parameters, "lower")
        self._currents, template = [0.0] * (HORIZON + 1), mhe.get_tvp_template()

        def currents(_):
            template.master = ca.DM(np.repeat(self._currents, 2)[1:-1].tolist() + [0] * (template.size - 2 * HORIZON))
            return template

        mhe.set_tvp_fun(currents)
        mhe.setup()
        mhe.x0, mhe.p_est0 = numbers(entries.states, "guess"), numbers(entries.parameters, "guess")
        mhe.set_initial_guess()

    def step(self, time_s: float, current_a: float, voltage_v: float) -> float:
        self._currents = [*self._currents[1:], current_a]
        return float(self._mean(self._mhe.make_step(np.array([[voltage_v]]))))
