"""The functions by which the exported C saves and restores the record of a battery."""

from casmhe.estimation.recording import FIRST_KNOWN, Recorder
from casmhe.exporting.c_edits import edit_part, joined
from casmhe.exporting.c_parts import Exported, Part, render
from casmhe.io import state_records
from casmhe.io.state_records import BATTERY, CHECKSUM, HEADER, SECTION, SERIES_CELL, Tag


def record_part(exported: Exported) -> Part:
    recorder = Recorder(exported.step, exported.string, exported.pack)
    edits = {"describe": recorder.save, "resume": recorder.restore}
    counts = [BATTERY.size, recorder.variables_size]
    values: dict[str, object] = {f"{tag.name.lower()}_tag": tag.value for tag in Tag} | {
        "real": exported.real,
        "magic": f"{int.from_bytes(state_records.MAGIC, 'little'):#010x}",
        "version": state_records.VERSION,
        "most_number": repr(state_records.MOST_NUMBER),
        "battery_size": BATTERY.size,
        "variables_size": recorder.variables_size,
        "first_known": FIRST_KNOWN,
        "started": exported.positions(lambda state: state.screening.started)[0],
    }
    values |= dict.fromkeys(["string_functions", "save_string", "check_string", "restore_string"], "")
    if (string := recorder.string) and exported.string:
        edits |= {"describe_string": string.save, "resume_string": string.restore}
        edits |= {"describe_cell": string.save_cell, "resume_cell": string.restore_cell}
        counts += [string.statistics_size, *[SERIES_CELL.size] * string.count]
        (string_started,) = exported.string.positions(lambda state: state.started)
        clock = exported.positions(lambda state: state.screening.clock.time_s)[-1]
        values |= {
            "cells": string.count,
            "statistics_size": string.statistics_size,
            "cell_size": SERIES_CELL.size,
            "now": "0" if exported.precision == "single" else f"state->values[{clock}]",
            "save_string": f"  if (state->values[{string_started}]) at = put_string(at, state, work);\n",
            "check_string": "  if (!refusal) refusal = take_string(record, 0, work);\n",
            "restore_string": "  take_string(record, state->values, work);\n",
        }
        values["string_functions"] = render("record_string_c", values)
    values["bytes"] = HEADER.size + sum(SECTION.size + 4 * count for count in counts) + CHECKSUM.size
    own = Part(header=render("record_h", values), source=render("record_c", values))
    return joined(*(edit_part(name, edit, exported) for name, edit in edits.items()), own)
