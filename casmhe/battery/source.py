"""A cell as a source of systems, one for each choice of free variables."""

from dataclasses import dataclass

from casmhe.battery.cell import Cell
from casmhe.battery.dynamics import CircuitSystem
from casmhe.battery.health import HealthSystem
from casmhe.mhe.system import Free, System


@dataclass(frozen=True)
class Battery:
    cell: Cell

    def system(self, free: Free) -> System:
        return HealthSystem(self.cell) if free == "health" else CircuitSystem(self.cell, free)
