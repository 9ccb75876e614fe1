"""How age reshapes an OCV, through the balance of the two electrodes (Dubarry, Truchot and Liaw, 2012).

    ocv_v(soc) = cathode_v(1 - cathode_window (1 - soc)) - anode_v(anode_window soc)

Both curves are those of the cell file, over its own SOC. A charge ends when the cathode is at its top, and a discharge
when the anode is empty. Between those, a cell that has lost lithium uses a narrower *window* of each electrode. Lost
active material widens that electrode's window again, so a cell that loses all three alike keeps its OCV.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casmhe.cell.curves import Curve
from casmhe.graph.expressions import Scalar
from casmhe.graph.records import record
from casmhe.graph.tracing import Constants
from casmhe.tuning import Priors

WEIGHTS = ("cathode_loss", "anode_loss")  # the estimator's variables
END_SOC, LEAST_FALL_V = 0.01, 0.001  # over which the slopes at empty are taken, and the least of the anode's


@record
class Windows:
    """The part of each electrode that the cell uses, as a share of what it used when it was as its file."""

    cathode: Scalar
    anode: Scalar


def windows_at(log_capacity: Scalar, weights: Sequence[Scalar], priors: Priors) -> Windows:
    """Return the windows of a cell with this factor on its file's capacity. Each weight is of one electrode.

    The first few percent are as likely a smaller cell as an older one, and leave the OCV as it is. That sets in
    smoothly, or an estimate that crossed a kink would seem to learn its capacity at rest.
    """
    smaller = ca.fmax(-log_capacity, 0)
    lost = smaller - priors.cell_spread * ca.tanh(smaller / priors.cell_spread)
    shares = (priors.material_share + priors.material_spread * weight for weight in weights)
    cathode, anode = (ca.exp(-lost * (1 - share)) for share in shares)
    return Windows(cathode=cathode, anode=anode)


@dataclass(frozen=True)
class Electrodes:
    """A cell's two electrodes, on arrays or on symbols."""

    filed_ocv_v: Any
    filed_anode_v: Any
    slope_ratio: Any  # of the cathode's potential to the anode's, at empty

    @classmethod
    def of(cls, ocv_v: Curve, anode_v: Curve) -> "Electrodes":
        ends = np.array([0, END_SOC])
        cathode_rise_v, anode_fall_v = np.diff(ocv_v(ends) + anode_v(ends))[0], -np.diff(anode_v(ends))[0]
        return cls(ocv_v, anode_v, float(np.clip(cathode_rise_v / max(anode_fall_v, LEAST_FALL_V), 0, 1)))

    def symbolic(self, constants: Constants) -> "Electrodes":
        ocv_v, anode_v = self.filed_ocv_v.symbolic(constants), self.filed_anode_v.symbolic(constants)
        return Electrodes(ocv_v, anode_v, constants.add(self.slope_ratio))

    def cathode_v(self, soc: Any, windows: Windows) -> Any:
        place = 1 - windows.cathode * (1 - soc)
        return self.filed_ocv_v(place) + self.filed_anode_v(place)

    def anode_v(self, soc: Any, windows: Windows) -> Any:
        # Empty is a voltage, so a cathode that ends higher takes the anode a little further up its knee.
        further = self.slope_ratio * (1 - windows.cathode) * (1 - soc)
        return self.filed_anode_v(windows.anode * soc - further)

    def ocv_v(self, soc: Any, windows: Windows) -> Any:
        return self.cathode_v(soc, windows) - self.anode_v(soc, windows)
