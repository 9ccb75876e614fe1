"""Build an export for a Cortex-M core, and run it there under QEMU."""

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import casmhe
from casmhe.pack.layout import cell_columns

BOARD = Path(__file__).with_name("board")
CORES = {  # the compiler's flags, and QEMU's board
    "M4F": ("-mcpu=cortex-m4 -mfpu=fpv4-sp-d16", "mps2-an386"),
    "M7": ("-mcpu=cortex-m7 -mfpu=fpv5-d16", "mps2-an500"),
}
FLAGS = "-std=c99 -Os -fno-math-errno -ffp-contract=off -mthumb -mfloat-abi=hard -ffunction-sections -fdata-sections"
LINK = "-Wl,--gc-sections -nostartfiles --specs=nano.specs -lm"
# With icount, the board's clock advances by the same time at each instruction.
EMULATE = "qemu-system-arm -nographic -monitor none -serial none -nic none -semihosting -icount shift=8"
RULER = 1001  # instructions, with the one that reads the timer
LIMITS = {"min_voltage_v": 2.5, "max_voltage_v": 4.25}  # as firmware.c asks
REMEDY = "install gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm"


def is_installed() -> bool:
    return bool(shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm"))


@dataclass(frozen=True)
class Run:
    answers: np.ndarray  # for each row: soc, soc_std, discharge_w, energy_wh and outcome
    step_instructions: np.ndarray
    limits_instructions: np.ndarray
    stack_bytes: int


class Firmware:
    """In a `folder` of its own. One image only steps, and one with the `limits` calls every function."""

    def __init__(
        self,
        folder: Path,
        core: str,
        precision: str,
        cell: object,
        method: object = None,
        *,
        longest_path: bool = False,
        **options: object,
    ) -> None:
        self._folder, (flags, self._board) = folder, CORES[core]
        real, self._real = ("float", "f4") if precision == "single" else ("double", "f8")
        casmhe.export(cell, method, out=folder, precision=precision, **options)
        self._has_cells = options.get("cell_voltages")
        compiler = f"arm-none-eabi-gcc {FLAGS} {flags} -Wall -Werror"
        strict = f"{'-Wdouble-promotion' * (real == 'float')} {'-DCASMHE_LONGEST_PATH' * longest_path}"
        self._call(f"{compiler} {strict} -DCASMHE_NO_MAIN -c casmhe_estimator.c casmhe_check.c")
        for name in ("firmware.c", "memory.ld"):
            shutil.copy(BOARD / name, folder)
        for image, define in {_image(False): "", _image(True): "-DLIMITS", "check": "-DCHECK"}.items():
            sources = "firmware.c casmhe_estimator.o casmhe_check.o"
            self._call(f"{compiler} -DREAL={real} {define} {sources} -T memory.ld {LINK} -o {image}")

    def check(self) -> None:
        """Run the export's self-test on the board, which raises an error if it fails."""
        (self._folder / "rows").write_bytes(b"")
        self._call(f"{EMULATE} -machine {self._board} -kernel check")

    def sizes(self, *, limits: bool) -> tuple[int, int]:
        """Bytes of flash and of RAM."""
        text, data, zeros = map(int, self._call(f"arm-none-eabi-size {_image(limits)}").splitlines()[1].split()[:3])
        return text + data, data + zeros

    def symbols(self) -> dict[str, int]:
        """The size of each, in the image with the limits."""
        lines = (line.split() for line in self._call(f"arm-none-eabi-nm -S {_image(True)}").splitlines())
        return {words[-1]: int(words[1], 16) if len(words) == 4 else 0 for words in lines}

    def run(self, log: casmhe.Log, soc0: float = np.nan, *, limits: bool = False) -> Run:
        readings = ("current_a", "voltage_v", "temperature_c", "soc0", *(cell_columns(log) if self._has_cells else []))
        rows = np.empty(len(log), [("time_s", "f8"), *((name, self._real) for name in readings)])
        for name in rows.dtype.names:
            with np.errstate(over="ignore"):  # a wild reading becomes infinite
                rows[name] = soc0 if name == "soc0" else log.columns.get(name, np.nan)
        rows.tofile(self._folder / "rows")
        self._call(f"{EMULATE} -machine {self._board} -kernel {_image(limits)}")
        fields = [(name, self._real) for name in ("soc", "soc_std", "discharge_w", "energy_wh")]
        fields += [(name, "u4") for name in ("outcome", "step_ticks", "limits_ticks", "ruler_ticks")]
        written = (self._folder / "answers").read_bytes()
        answers = np.frombuffer(written[:-4], fields)
        per_tick = RULER / np.median(answers["ruler_ticks"])
        stack_bytes = int.from_bytes(written[-4:], "little")
        return Run(answers, per_tick * answers["step_ticks"], per_tick * answers["limits_ticks"], stack_bytes)

    def _call(self, command: str) -> str:
        done = subprocess.run(command.split(), cwd=self._folder, text=True, input="", capture_output=True)
        if done.returncode:
            raise RuntimeError(f"{command}\n{done.stderr}")
        return done.stdout


def _image(limits: bool) -> str:
    return "with_limits" if limits else "plain"
