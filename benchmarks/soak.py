"""A million steps with every kind of fault, counting rows that are not finite or not physical."""

import numpy as np

import casmhe
from benchmarks.report import Report, rms
from benchmarks.scale import CELL, cycling


def with_faults(log: casmhe.Log, seed: int, *, every: int = 20_000) -> casmhe.Log:
    """Faults in single rows throughout, and one of each lasting kind about every so many rows."""
    rng, rows = np.random.default_rng(seed), len(log)
    columns = {name: column.copy() for name, column in log.columns.items()}
    time_s, current_a, voltage_v = columns["time_s"], columns["current_a"], columns["voltage_v"]

    def single(share: float) -> np.ndarray:
        return rng.random(rows) < share

    def spells(longest: int) -> list[slice]:
        starts = rng.integers(1, rows - 1, max(rows // every, 1))
        return [slice(start, min(start + rng.integers(1, longest), rows - 1)) for start in starts]

    voltage_v += single(0.01) * rng.choice([-0.5, 0.5], rows)
    for spell in spells(300):
        voltage_v[spell] = voltage_v[spell.start]
    for spell in spells(300):
        current_a[spell] = current_a[spell.start]
    for column in (current_a, voltage_v, columns["temperature_c"]):
        column[single(0.02)] = np.nan
        column[single(0.0005)] = rng.choice([1e30, -1e300, 0])
        for spell in spells(300):
            column[spell] = np.nan
    for spell in spells(2):
        time_s[spell.start :] += rng.choice([3e5, -5e4])  # days pass, or the clock restarts
    for spell in spells(min(1000, rows // 10)):
        time_s[spell] = np.nan
    time_s[single(0.001)] -= 1000
    time_s[1:] = np.where(single(0.005)[1:], time_s[:-1], time_s[1:])
    return casmhe.Log({name: column[np.isfinite(time_s)] for name, column in columns.items()})


def run(report: Report) -> None:
    log, table = with_faults(cycling(20_000 if report.quick else 1_050_000), seed=0)[:1_000_000], []
    methods = [casmhe.robust(), casmhe.ekf(), casmhe.multirate(solver="rti"), casmhe.parallel(solver="rti")]
    for method in methods[: 1 if report.quick else None]:
        result = casmhe.estimate(log, CELL, method, soc0=0.5)
        good = np.all([np.isfinite(column) for name, column in result.columns.items() if name != "status"], axis=0)
        good &= np.all([result[name] > 0 for name in ("soc_std", "r0_ohm", "r1_ohm", "c1_f")], axis=0)
        error = result.soc - log["true_soc"]
        row = {
            "method": method.name,
            "steps": len(log),
            "bad rows": int(np.sum(~good | (np.abs(result.soc - 0.5) > 0.5))),
        }
        row |= {"SOC RMSE, points": 100 * rms(error), "in 2 std, %": 100 * np.mean(np.abs(error) <= 2 * result.soc_std)}
        table.append(row)
        report.table(f"What {method.name} marked", [result.faults])
    report.table("Soak", table)
