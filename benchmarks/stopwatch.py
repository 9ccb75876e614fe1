"""`stopwatch.py run|step LOG CELL` prints the seconds that a row takes, in whichever release is on the path."""

import statistics
import sys
import time

import casmhe


def whole_log(log: casmhe.Log, cell: str) -> float:
    estimator = casmhe.Estimator(cell)
    began = time.perf_counter()
    estimator.run(log)
    return (time.perf_counter() - began) / len(log)


def median_step(log: casmhe.Log, cell: str) -> float:
    estimator, seconds = casmhe.Estimator(cell, casmhe.standard(solver="rti"), soc0=0.8), []
    for row in zip(*(log[name].tolist() for name in ("time_s", "current_a", "voltage_v")), strict=True):
        began = time.perf_counter()
        estimator.step(*row)
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


if __name__ == "__main__":
    print({"run": whole_log, "step": median_step}[sys.argv[1]](casmhe.read_log(sys.argv[2]), sys.argv[3]))
