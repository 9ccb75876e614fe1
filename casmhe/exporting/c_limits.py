"""The limits of current, power and energy in the exported C."""

from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import HIGHEST_OCV_SHARE, HOTTEST_C
from casmhe.estimation.power_limit_step import COLUMNS, LimitStep
from casmhe.exporting.c_parts import Exported, Part, Routine, fields, render, scaled_result
from casmhe.limits.margin import NO_MARGIN

LIMITS_NAME = "casmhe_allow"  # by which limits_c.in calls the function


def limits_part(exported: Exported) -> Part:
    assert isinstance(exported.source, Cell)
    step, pack = LimitStep(exported.source, exported.step, exported.string), exported.pack
    assignments = [f"  allowance->{name} = {scaled_result(i, pack.factor(name))};" for i, name in enumerate(COLUMNS)]
    values = {
        "positions": ", ".join(map(str, step.positions)),
        "count": len(step.positions),
        "real": exported.real,
        "highest_v": float(HIGHEST_OCV_SHARE * exported.source.ocv_v(1.0)),
        "no_margin": NO_MARGIN,
        "hottest_c": HOTTEST_C,
        "fields": fields(COLUMNS, exported.real),
        "assignments": "\n".join(assignments),
    }
    routine = Routine(step.function(LIMITS_NAME), step.constants)
    return Part(header=render("limits_h", values), source=render("limits_c", values), routines=[routine])
