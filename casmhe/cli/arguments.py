"""The commands and their flags. This imports nothing heavy, so that --help is instant."""

import argparse
from typing import NoReturn

from casmhe import __version__
from casmhe.cli.reader_flags import QUANTITIES, SIGNS, add_reader_flags
from casmhe.errors import InputError

CHEMISTRY = "nmc, nca, lco, li-ion, lfp, lto, sodium-ion or lead-acid"
CELL = f"a cell file; paper, paper-guess, panasonic-18650pf or lg-hg2; or, with --capacity, a chemistry: {CHEMISTRY}"
HINDSIGHT = "estimate each row from the whole log, later rows too"
TABLE = "CSV, or Parquet if the name ends in .parquet; - for the standard output"
SOLVERS = ["ipopt", "rti", "sqpmethod", "fatrop"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def every(text: str) -> int | str:
    return text if text == "auto" else int(text)


def prior(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r:.40} is not NAME=VALUE, such as capacity=0.2") from None


def _method_flags(command: argparse.ArgumentParser, *, solvers: bool = True) -> None:
    add = command.add_argument_group("method").add_argument
    add(
        "--method",
        metavar="NAME",
        help="robust (default), standard, multirate, parallel, adaptive, filtered, ekf or ukf",
    )
    add("--horizon", type=int, metavar="N", help="samples in the window")
    add("--every", type=every, metavar="NTS", help="rows between samples, or auto")
    if solvers:
        add("--solver", choices=SOLVERS, help="rti is compiled, and the default for robust only")
        add("--hessian", choices=["gauss-newton", "exact"], help="exact is not for rti")
    add("--iterations", type=int, metavar="K", help="iterations in each solve (default 1)")
    add("--budget", type=int, metavar="N", help="bound a row's work: trials in each of rti's searches (default: none)")
    checked = "whether rival hypotheses check the estimate (default: for robust, and not for ekf or ukf)"
    add("--hypotheses", action=argparse.BooleanOptionalAction, help=checked)


def _limit_flags(command: argparse.ArgumentParser) -> None:
    title = "limits of one cell; the two voltages add power and energy to the result"
    add = command.add_argument_group(title).add_argument
    add("--min-voltage", type=float, metavar="V")
    add("--max-voltage", type=float, metavar="V")
    add("--max-current", type=float, metavar="A", help="either way (default: none)")
    add("--pulse", type=float, metavar="S", help="how long the current flows (default 10)")
    add("--confidence", type=float, metavar="P", help="that a limit is not too high, such as 0.95 (default: no margin)")
    cold_or_hot = "degrees Celsius, outside which the charge limit is 0"
    add("--charge-temperature", type=float, nargs=2, metavar=("LOW", "HIGH"), help=cold_or_hot)


def _mqtt_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("readings; a topic carries a plain number, or JSON as in TOPIC#FIELD").add_argument
    for quantity in ("current", "voltage", "temperature"):
        add(f"--{quantity}", metavar="TOPIC", required=quantity != "temperature")
        add(f"--{quantity}-unit", metavar="UNIT", help=f"{QUANTITIES[quantity]} (default: the first)")
    add("--current-sign", choices=SIGNS, default=SIGNS[0], help="default: the first; most BMSs need the second")
    stale = "how long a reading holds (default: three of its longer intervals, and at least 30)"
    add("--stale", type=float, metavar="S", help=stale)
    add = command.add_argument_group("broker").add_argument
    add("--mqtt", required=True, metavar="HOST[:PORT]", help="the port is by default 1883, or 8883 with TLS")
    add("--tls", action="store_true", help="encrypt, and check the broker's certificate; always so on port 8883")
    add("--ca-file", metavar="PEM", help="use TLS, and trust this authority instead of the system's")
    add("--username", metavar="NAME", help="its password is in the variable CASMHE_MQTT_PASSWORD")
    add("--name", help="of the battery, in topics and in Home Assistant (default: the state file's)")
    add("--discovery-prefix", default="homeassistant", metavar="TOPIC", help="(default homeassistant)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="casmhe", description="Battery SOC and circuit parameters by moving-horizon estimation.")
    top.add_argument("--version", action="version", version=f"casmhe {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "simulate the paper's test, estimate, print errors and times, and draw a figure")
    demo.add_argument("--out", metavar="DIR", default="out", help="where the files go (default out)")

    simulate = command("simulate", "write a log of a simulated cell, with the truth")
    simulate.add_argument("--cell", required=True, help=CELL)
    simulate.add_argument("--noise", type=float, metavar="V", help="standard deviation (default: the cell's)")
    simulate.add_argument("--seed", type=int, metavar="N", default=0)
    simulate.add_argument("--duration", type=float, metavar="S", help="default: 10000, or the whole profile")
    simulate.add_argument("--profile", metavar="LOG", help="take the current from this log (default: the paper's)")
    simulate.add_argument("--soc0", type=float, metavar="Z", default=1.0, help="SOC at the start (default 1)")
    simulate.add_argument("--out", required=True, metavar="LOG", help=TABLE)

    fit = command("fit", "fit a cell to pulse, slow, drive or field logs")
    fit.add_argument("logs", nargs="+", metavar="LOG")
    fit.add_argument(
        "--capacity", type=float, metavar="AH", help="of one cell; default: the charge from full to empty in the logs"
    )
    fit.add_argument("--chemistry", metavar="NAME", help=f"{CHEMISTRY} (default: recognised by its voltage)")
    fit.add_argument(
        "--rated", type=float, metavar="AH", help="the label's capacity; the true one is found from the logs"
    )
    fit.add_argument(
        "--soc0", type=float, nargs="+", metavar="Z", help="at the start: one, or one per log (default: found)"
    )
    fit.add_argument("--pairs", type=int, choices=[1, 2, 3], help="RC pairs (default: as the data supports)")
    for part in ("hysteresis", "temperature"):
        fit.add_argument(f"--{part}", action=argparse.BooleanOptionalAction, help="default: as the data supports")
    fit.add_argument("--thermal", action="store_true", help="also find heat capacity and cooling, from the temperature")
    fit.add_argument("--plot", metavar="PNG")
    fit.add_argument("--out", required=True, metavar="CELL")

    datasheet = command("datasheet", "make a cell from its label, or from an OCV table and a rough resistance")
    datasheet.add_argument(
        "table", nargs="?", metavar="TABLE", help="two columns: SOC (0 to 1, or percent) and OCV in volts"
    )
    datasheet.add_argument("--chemistry", metavar="NAME", help=CHEMISTRY)
    datasheet.add_argument("--capacity", type=float, required=True, metavar="AH", help="of one cell, as rated")
    datasheet.add_argument("--resistance", type=float, metavar="OHM", help="ohmic, at 25 C (default: the chemistry's)")
    for end, state in (("min", "empty"), ("max", "full")):
        purpose = f"of one cell; defines {state} (default: the chemistry's usual one)"
        datasheet.add_argument(f"--{end}-voltage", type=float, metavar="V", help=purpose)
    datasheet.add_argument("--out", required=True, metavar="CELL")

    estimate = command("estimate", "estimate SOC and parameters at each row of a log")
    estimate.add_argument("log", metavar="LOG", help="- reads rows from a pipe")
    estimate.add_argument("--cell", required=True, help=CELL)
    estimate.add_argument("--soc0", type=float, metavar="Z", help="first guess, 0 to 1 (default: from the voltage)")
    estimate.add_argument("--hindsight", action="store_true", help=HINDSIGHT)
    estimate.add_argument("--state", metavar="FILE", help="carry on from this file if it exists, and save to it")
    appends = "add to --out; with --state, only the rows that it has not had"
    estimate.add_argument("--append", action="store_true", help=appends)
    estimate.add_argument("--plot", metavar="PNG")
    estimate.add_argument("--out", required=True, metavar="FILE", help=TABLE)
    estimate.add_argument("--cells", metavar="FILE", help="write each cell's SOC, health and alarm at the log's end")
    estimate.add_argument("--save-cell", metavar="CELL", help="write a cell file with what was learned of the battery")
    _limit_flags(estimate)
    _method_flags(estimate)

    live = command("live", "follow a battery over MQTT, and publish its SOC and health for Home Assistant")
    live.add_argument("--cell", required=True, help=CELL)
    live.add_argument("--state", required=True, metavar="FILE", help="carry on from this file, and save to it")
    live.add_argument("--soc0", type=float, metavar="Z", help="first guess, 0 to 1 (default: from the voltage)")
    live.add_argument("--out", metavar="CSV", help="also add each row's estimate to this file")
    _mqtt_flags(live)
    _limit_flags(live)
    _method_flags(live)

    health = command("health", "say how worn a battery is, and how long it will last, from all of its logs")
    health.add_argument("logs", nargs="+", metavar="LOG", help="of one battery; those with dates are put in order")
    health.add_argument("--cell", required=True, help=CELL)
    health.add_argument("--out", metavar="FILE", help=f"the history: {TABLE}")
    health.add_argument("--by", choices=["day", "cycle"], help="its rows (default: days, if the logs have dates)")
    health.add_argument("--json", metavar="FILE", help="the figures; - for the standard output")
    health.add_argument("--report", metavar="HTML", help="one page, with the verdict and its figures")

    variability = command("variability", "tabulate the paper's delta_y for each N_Ts, and recommend one")
    variability.add_argument("log", metavar="LOG")
    variability.add_argument("--horizon", type=int, metavar="N", default=30)
    variability.add_argument("--plot", metavar="PNG")

    convert = command("convert", "show what the reader understood, and write it as a clean log")
    convert.add_argument("log", metavar="LOG")
    convert.add_argument("--out", required=True, metavar="FILE", help=TABLE)
    convert.add_argument("--save-read-options", metavar="FILE", help="keep how it was read, for --read-options")

    export = command("export", "write the estimator as C99, with an example and a Makefile")
    export.add_argument("--cell", required=True, help=CELL)
    export.add_argument("--out", required=True, metavar="DIR")
    each_cell = "also take the voltage of each cell in series, for its SOC and alarms, and for limits by the weakest"
    export.add_argument("--cell-voltages", action="store_true", help=each_cell)
    export.add_argument("--precision", choices=["double", "single"], default="double", help="(default double)")
    export.add_argument("--prefix", default="casmhe", metavar="NAME", help="of every name in the C (default casmhe)")
    _method_flags(export, solvers=False)

    fleet = command("fleet", "estimate over many logs, and sum them up in summary.csv")
    fleet.add_argument("logs", nargs="*", metavar="LOG")
    listed = "instead of the logs: a table with the column log, and any of cell, pack and capacity"
    fleet.add_argument("--list", metavar="CSV", help=listed)
    fleet.add_argument("--cell", help=f"{CELL}; for each log that has none in the list")
    fleet.add_argument("--health", action="store_true", help="write each battery's report, and rank all in index.html")
    fleet.add_argument("--soc0", type=float, metavar="Z", help="first guess for all (default: from each voltage)")
    fleet.add_argument("--hindsight", action="store_true", help=HINDSIGHT)
    fleet.add_argument("--out", required=True, metavar="DIR")
    where = fleet.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes (default: one per usable core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    _method_flags(fleet)

    for forecasts in (health, fleet):
        purpose = "the share of its rated capacity at which a battery is worn out (default 0.8)"
        forecasts.add_argument("--end-of-life", type=float, default=0.8, metavar="SOH", help=purpose)
    for takes_labels in (simulate, estimate, live, health, fleet, export):
        purpose = "of one cell, as rated, if --cell is a chemistry"
        takes_labels.add_argument("--capacity", type=float, metavar="AH", help=purpose)
    for takes_packs in (fit, estimate, live, health, fleet, export):
        default = (
            "one cell"
            if takes_packs is export
            else "one cell, or as many in series as the cell voltages or the label show"
        )
        takes_packs.add_argument(
            "--pack", metavar="96s2p", help=f"cells in series and in parallel (default: {default})"
        )
    for takes_cells in (simulate, fit, estimate, live, health, fleet, export):
        use = "and fit each one" if takes_cells is fit else "for a cell file that names them"
        purpose = f"run this Python file, which defines your own elements, {use}; may be repeated"
        takes_cells.add_argument("--elements", action="append", default=[], metavar="FILE", help=purpose)
    for tuned in (fit, estimate, live, health, fleet, export):
        purpose = "change a number of the tuning; may be repeated. A wrong name gets the list"
        tuned.add_argument("--prior", type=prior, action="append", default=[], metavar="NAME=VALUE", help=purpose)
    for reads_logs in (simulate, fit, estimate, health, variability, convert, fleet):
        add_reader_flags(reads_logs)
    return top
