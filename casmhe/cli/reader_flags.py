"""The flags that say how to read a log, and the keywords of `read_log` that they stand for."""

import argparse
from typing import Any

SIGNS = ["discharge-positive", "charge-positive"]
QUANTITIES = {
    "time": "ns, us, ms, s, min, h, d",
    "current": "A, mA, uA; dA, cA for tenths, hundredths",
    "voltage": "V, mV, uV; dV, cV for tenths, hundredths",
    "temperature": "C, F, K",
    "ambient": "C, F, K",
    "state": "",
    "discharge_current": "",
    "charge_current": "",
}


def add_reader_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the log, where it cannot be told from the file").add_argument
    for quantity, units in QUANTITIES.items():
        add(f"--{quantity.replace('_', '-')}-column", metavar="NAME", help="its label, or its number from 1")
        if units:
            add(f"--{quantity}-unit", metavar="UNIT", help=units)
    add("--time-format", metavar="CODES", help="those of strptime, such as '%%d.%%m.%%Y %%H:%%M:%%S'")
    add("--current-sign", choices=SIGNS)
    add("--sheet", metavar="NAME", help="which of a file's tables; convert lists them")
    add("--dbc", metavar="FILE", help="the signals in an MDF file's CAN frames")
    add("--read-options", metavar="FILE", help="what convert --save-read-options wrote; these flags override it")


def hints_of(a: argparse.Namespace) -> dict[str, Any]:
    from casmhe.io.read_options import as_hints  # only now, so that --help is instant

    given = {kind: {q: getattr(a, f"{q}_{kind}", None) for q in QUANTITIES} for kind in ("column", "unit")}
    hints = {f"{kind}s": {q: text for q, text in texts.items() if text} for kind, texts in given.items()}
    others = {name: getattr(a, name) for name in ("current_sign", "sheet", "dbc", "time_format", "read_options")}
    return vars(as_hints(hints | others))
