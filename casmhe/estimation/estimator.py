"""Estimate a cell's SOC and parameters, row by row or over a whole log."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from casmhe.cell.measured_log import data_frame
from casmhe.cell.parameters import Cell
from casmhe.estimation.compile_choice import compiling_if_worthwhile
from casmhe.estimation.engine import Engine
from casmhe.estimation.estimator_base import EstimatorBase
from casmhe.estimation.pack_estimator import PackEstimator, pack_for
from casmhe.estimation.power_limit_step import PULSE_S, Limits, check_request
from casmhe.estimation.report_layout import Estimate
from casmhe.estimation.result import Result
from casmhe.estimation.saving import load_matching_state
from casmhe.graph.expressions import Array
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log
from casmhe.methods import resolve
from casmhe.mhe.method import Method


class Estimator(EstimatorBase):
    """A running estimate of a cell or a pack, which takes rows one by one or a log at a time.

    Args:
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
        soc0: The first guess of the SOC, from 0 to 1. Default None, to read it from the first voltage.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. Default None, for one cell, or for
            a string of as many as the rows have cell voltages. With a cell from a label, the voltage tells how many.
    """

    def __init__(
        self,
        cell: Cell | PathLike,
        method: Method | str | None = None,
        *,
        soc0: float | None = None,
        pack: str | None = None,
    ) -> None:
        self.cell, self.method = as_cell(cell), resolve(method)
        self._pack_estimator = PackEstimator(self.cell, self.method, soc0, pack)

    @property
    def _engine(self) -> Engine:  # type: ignore[override]
        return self._pack_estimator.engine

    def step(
        self,
        time_s: float,
        current_a: float | None,
        voltage_v: float | None,
        temperature_c: float | None = None,
        *,
        cells_v: Sequence[float | None] | Array | None = None,
        ambient_c: float | None = None,
    ) -> Estimate:
        """Take one row. None or NaN marks a missing reading.

        Args:
            time_s: Its stamp, in seconds from any origin.
            current_a: In amperes, positive on discharge.
            voltage_v: In volts.
            temperature_c: The cell's, in degrees Celsius. Default None, for the last known one, or else the cell's
                reference. A thermal element estimates it instead.
            cells_v: The voltage of each cell in series, in volts. Default None.
            ambient_c: That of the air or coolant, in degrees Celsius, for a cell with a thermal element. Default None,
                to estimate it.

        Returns the estimate at this row, with each column of a `Result` as an attribute, and `to_dict()`.
        """
        return self._pack_estimator.step(time_s, current_a, voltage_v, temperature_c, cells_v, ambient_c)

    def run(
        self,
        log: Any,
        *,
        hindsight: bool = False,
        limits: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> Result:
        """Take every row of a log, carrying on from any rows before. Returns a `Result`.

        Args:
            log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`.
            hindsight: Whether each row's estimate and band come from the whole log, later rows too. Default False.
            limits: Keywords for `limits`, whose five values then become columns. Default None.
            progress: Whether to show a progress bar on a terminal. Default False.
        """
        return self._pack_estimator.run(as_log(log), hindsight=hindsight, limits=limits, progress=progress)

    def limits(
        self,
        *,
        min_voltage_v: float,
        max_voltage_v: float,
        max_current_a: float | None = None,
        pulse_s: float = PULSE_S,
        confidence: float | None = None,
        charge_temperature_c: tuple[float, float] | None = None,
    ) -> Limits:
        """Return the largest steady current and power, each way, and the energy that is left, as of the last row.

        The arguments describe one cell. In a pack, the worst cell decides.

        Args:
            min_voltage_v: The least that a cell may fall to, in volts.
            max_voltage_v: The most that it may rise to, in volts.
            max_current_a: The most that it may carry either way, in amperes. Default None, for no such limit.
            pulse_s: How long the current flows, in seconds. Default 10.
            confidence: The chance that a limit is not too high, such as 0.95. Its margin comes from the uncertainty of
                the estimate and of the cell's fit. Default None, for the best estimate with no margin.
            charge_temperature_c: The lowest and the highest temperature at which the cell may be charged, in degrees
                Celsius. Outside them the charge limit is 0. Default None, for any.

        Returns `discharge_a`, `discharge_w`, `charge_a`, `charge_w` and `energy_wh`, as attributes and as keys. They
        are in the pack's units, and none is negative. The energy is that down to `min_voltage_v`, at the recent load.
        """
        given = {
            "min_voltage_v": min_voltage_v,
            "max_voltage_v": max_voltage_v,
            "max_current_a": max_current_a,
            "pulse_s": pulse_s,
            "confidence": confidence,
            "charge_temperature_c": charge_temperature_c,
        }
        return self._pack_estimator.limits(check_request(self.cell, given))

    @property
    def cells(self) -> Any:
        """A DataFrame with a row for each cell in series, as of the last row; or None without cell voltages."""
        return data_frame(table) if (table := self._pack_estimator.cell_table()) else None

    def learned_cell(self) -> Cell:
        """Return the cell with what has been learned: its capacity, resistances and OCV, and how well each is known.

        `save_cell` writes it, and a new estimator starts from it. Of a pack, it is the mean cell.
        """
        return self._pack_estimator.learned_cell()

    def reset(self) -> None:
        """Forget every row, and start again from the first guess. This is much quicker than a new estimator."""
        self._pack_estimator.reset()

    def save(self, path: PathLike) -> None:
        """Write the whole state, so that `load` can carry on as if nothing had stopped.

        Args:
            path: The JSON file. It is replaced only once the new one is complete.
        """
        self._pack_estimator.save(path)

    @classmethod
    def load(cls, path: PathLike, cell: Cell | PathLike, method: Method | str | None = None) -> Self:
        """Make an estimator that carries on from a saved state, as the pack that it was saved as.

        Args:
            path: A file from `save`, of this release or an earlier one.
            cell: The cell that it was saved with, in any form that `Estimator` takes. If that is a built-in one which
                has been fitted anew since, the fit in the file is used.
            method: The method that it was saved with, or its name. Default None, for `robust()`.
        """
        cell, method = as_cell(cell), resolve(method)
        saved = load_matching_state(path, cell, method)
        self = cls(saved.cell, method, soc0=saved.soc0, pack=saved.pack)
        self._pack_estimator.restore(path, saved)
        return self

    def to_record(self) -> bytes:
        """Return what is known of the battery as a few hundred bytes, like those of the exported C's `casmhe_save`.

        Unlike a file from `save`, a record outlives a change of the cell file or of the method. `read_record` shows it.
        """
        return self._pack_estimator.to_record()

    def restore(self, record: bytes) -> None:
        """Go on from a record, with an empty window. The time since it was written is unknown, until `wake` tells it.

        Args:
            record: The bytes from `to_record` or `casmhe_save`, under any cell file, method or precision. One that is
                damaged, or of another pack or kind of battery, raises an `InputError` and changes nothing.
        """
        self._pack_estimator.restore_record(record)

    def wake(self, time_s: float, off_s: float | None = None) -> None:
        """Tell of a power-off, so that the next row comes after a gap, on a clock that may have started again.

        Args:
            time_s: What the clock of the next rows reads now, in seconds.
            off_s: How long ago the last row was, in seconds. Default None, for an unknown time.
        """
        self._pack_estimator.wake(time_s, off_s)


def estimate(
    log: Any,
    cell: Cell | PathLike,
    method: Method | str | None = None,
    *,
    soc0: float | None = None,
    hindsight: bool = False,
    pack: str | None = None,
    limits: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Result:
    """Estimate each row of a log, by default from that row and earlier ones. Returns a `Result`.

    Args:
        log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`.
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
        soc0: The first guess of the SOC, from 0 to 1. Default None, to read it from the first voltage.
        hindsight: Whether each row's estimate and band come from the whole log, later rows too. Default False.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. Default None, for one cell, or for
            a string of as many as the log has cell voltages. With a cell from a label, the voltage tells how many.
        limits: Keywords for `Estimator.limits`, whose five values then become columns. Default None.
        progress: Whether to show a progress bar on a terminal. Default False.
    """
    log, cell, method = as_log(log), as_cell(cell), resolve(method)
    with (
        compiling_if_worthwhile(len(log), log, method, hindsight, limits),
        Estimator(cell, method, soc0=soc0, pack=pack_for(log, cell, pack)) as estimator,
    ):
        return estimator.run(log, hindsight=hindsight, limits=limits, progress=progress)
