"""The step of the exported C: from a row of readings to the struct of an estimate."""

from collections.abc import Mapping

from casmhe.exporting.c_parts import Exported, Part, Routine, render, scaled_result


def step_part(exported: Exported, interface: Mapping[str, str]) -> Part:
    step, string, pack = exported.step, exported.string, exported.pack
    whole, constants = (string, string.constants) if string else (step, step.constants_for(pack.series))
    added = len(whole.columns) - len(step.columns)
    outcome, faults = (added + i for i in step.main.report.positions(lambda r: (r.status.outcome, r.faults)))
    assignments = [
        f"  estimate->{name} = {scaled_result(i, pack.factor(name))};" for i, name in enumerate(whole.columns)
    ]
    assignments += [f"  estimate->outcome = (int)result[{outcome}];", f"  estimate->faults = (int)result[{faults}];"]
    values = {
        **interface,
        "real": exported.real,
        "result_size": whole.function.nnz_out(1),
        "assignments": "\n".join(assignments),
        "clocks": ", ".join(map(str, exported.positions(lambda state: state.screening.clock.time_s))),
        "last_stamps": ", ".join(map(str, exported.positions(lambda state: state.screening.clock.last_stamp_s))),
    }
    values["age_alarms"] = ""
    if string:
        since = string.positions(
            lambda s: tuple(each.since_s for each in (s.cells.voltage_fault, *vars(s.cells.alarms).values()))
        )
        values["age_alarms"] = render("age_alarms_c", {"since": ", ".join(map(str, since))})
    header = render("step_h", values) + (render("step_single_h", values) if exported.precision == "single" else "")
    source = render("take_c", values) + render(f"step_{exported.precision}_c", values)
    return Part(header=header, source=source, routines=[Routine(whole.function, constants)])
