"""The flags that say how to read a log, and the keywords of `read_log` that they stand for."""

import argparse
from typing import Any

QUANTITIES = {
    "time": "ns, us, ms, s, min, h, d",
    "current": "A, mA, uA",
    "voltage": "V, mV",
    "temperature": "C, F, K",
    "ambient": "C, F, K",
    "state": "",
}


def add_reader_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the log, where it cannot be told from the file").add_argument
    for quantity, units in QUANTITIES.items():
        add(f"--{quantity}-column", metavar="NAME")
        if units:
            add(f"--{quantity}-unit", metavar="UNIT", help=units)
    add("--current-sign", choices=["discharge-positive", "charge-positive"])
    add("--sheet", metavar="NAME", help="which of a file's tables; convert lists them")
    add("--dbc", metavar="FILE", help="the signals in an MDF file's CAN frames")


def hints_of(a: argparse.Namespace) -> dict[str, Any]:
    given = {kind: {q: getattr(a, f"{q}_{kind}", None) for q in QUANTITIES} for kind in ("column", "unit")}
    hints = {f"{kind}s": {q: text for q, text in texts.items() if text} for kind, texts in given.items()}
    return hints | {"current_sign": a.current_sign, "sheet": a.sheet, "dbc": a.dbc}
