"""The function by which the exported C is told of a power-off."""

from casmhe.estimation.waking import alarm_shift_edit, wake_edit
from casmhe.exporting.c_edits import edit_part, joined
from casmhe.exporting.c_parts import Exported, Part, render


def wake_part(exported: Exported) -> Part:
    edits = [edit_part("wake", wake_edit(exported.step), exported)]
    values = {"started": exported.positions(lambda state: state.screening.started)[0], "shift_alarms": ""}
    header = render("wake_h", {})
    if exported.precision == "single":  # whose alarms have their times as seen from the last row
        header += render("wake_single_h", {})
    elif exported.string:
        edits.append(edit_part("shift_alarms", alarm_shift_edit(exported.string), exported))
        values["shift_alarms"] = render("wake_string_c", {"cells": exported.string.count})
    return joined(*edits, Part(header=header, source=render(f"wake_{exported.precision}_c", values)))
