"""Flash, RAM and stack of the exported C on a Cortex-M7. It is built and linked, not run, so nothing here is a time."""

import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import casmhe
from benchmarks.report import Report, Row

FLAGS = "-std=c99 -Os -fno-math-errno -ffp-contract=off -mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard"
LINK = "-ffunction-sections -Wl,--gc-sections -nostartfiles --specs=nosys.specs -Wl,-e,entry -lm"
ENTRY = """#include "casmhe_estimator.h"
static casmhe_state state;
static casmhe_work work;
void entry(const double *row, casmhe_estimate *now, casmhe_allowance *may) {
  casmhe_init(&state, row[4]);
  casmhe_step(&state, &work, row[0], row[1], row[2], row[3], now);
#ifdef LIMITS
  casmhe_limits(&state, &work, row[5], row[6], row[7], row[8], may);
#endif
}
"""


def linked(folder: Path, defines: str) -> list[int]:
    """The image's bytes of code, of data and of zeros. The linker leaves out what `entry` does not call."""
    command = f"arm-none-eabi-gcc {FLAGS} {defines} casmhe_estimator.o entry.c {LINK} -o image"
    subprocess.run(command.split(), cwd=folder, check=True)
    sizes = subprocess.run(["arm-none-eabi-size", "image"], cwd=folder, check=True, capture_output=True, text=True)
    return [int(size) for size in sizes.stdout.splitlines()[1].split()[:3]]


def measure(cell: object, method: object) -> Row:
    """In KiB. Flash includes libm; the stack is that of the deepest chain of calls, without libm's own frames."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        casmhe.export(cell, method, out=folder)
        (folder / "entry.c").write_text(ENTRY)
        command = f"arm-none-eabi-gcc {FLAGS} -ffunction-sections -fcallgraph-info=su -c casmhe_estimator.c"
        subprocess.run(command.split(), cwd=folder, check=True)
        (text, data, bss), (with_limits, _, _) = linked(folder, ""), linked(folder, "-DLIMITS")
        graph = next(folder.glob("*casmhe_estimator.ci")).read_text()
        state = re.search(r"values\[(\d+)\]", (folder / "casmhe_estimator.h").read_text())
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    @cache
    def depth(function: str) -> int:
        return int(frames.get(function, 0)) + max((depth(b) for a, b in calls if a == function), default=0)

    sizes = {
        "flash": text + data,
        "with limits": with_limits + data,
        "RAM": data + bss,
        "of it per cell": 8 * int(state[1]) + 8,
        "stack": max(depth("casmhe_step"), depth("casmhe_limits")),
    }
    return {f"{name}, KiB": size / 1024 for name, size in sizes.items()}


def run(report: Report) -> None:
    if not shutil.which("arm-none-eabi-gcc"):
        return report.skip("Cortex-M7", "install gcc-arm-none-eabi and libnewlib-arm-none-eabi")
    cases = [("panasonic-18650pf", name) for name in ("robust", "ekf", "multirate")] + [("paper", "multirate")]
    report.table(
        "Cortex-M7", [{"cell": c, "method": m} | measure(c, m) for c, m in cases[: 1 if report.quick else None]]
    )
