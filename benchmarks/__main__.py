import argparse
import os
import warnings
from importlib import import_module
from pathlib import Path

SUITES = [
    "timing",
    "paper",
    "peers",
    "solvers",
    "own_models",
    "measured",
    "service",
    "field",
    "labels",
    "mistakes",
    "hindsight",
    "health",
    "packs",
    "power",
    "thermal",
    "left_out",
    "scale",
    "soak",
    "fleet",
    "footprint",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Write tables, JSON and plots.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="fewer cases and rows: a check, not a measurement")
    parser.add_argument("--data", type=Path, help="a folder of measured logs with a cases.json")
    parser.add_argument("--service", type=Path, help="a folder of long logs with a cases.json")
    parser.add_argument("--cells", type=Path, help="a folder of many makes' logs with a cases.json")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    for folder in (arguments.data, arguments.service, arguments.cells):
        if folder and not (folder / "cases.json").is_file():
            parser.error(f"{folder} has no cases.json")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    warnings.filterwarnings("ignore", "a horizon of")
    from benchmarks.report import Report
    from casmhe.estimation import compile_choice

    compile_choice.SHORT_ROWS = compile_choice.SHORT_HEAVY_ROWS = 0  # here the same compiled code serves many logs

    for name in arguments.suites or SUITES:
        report = Report(name, arguments.out, arguments.quick, arguments.data, arguments.service, arguments.cells)
        import_module(f"benchmarks.{name}").run(report)
        report.save()


if __name__ == "__main__":
    main()
