"""A cell as the estimators see it, for each choice of free variables."""

from casmhe.battery.cell import Cell
from casmhe.battery.condensing import CurrentCondenser
from casmhe.battery.cubics import CubicDynamics, cubic_guess
from casmhe.battery.dynamics import CellDynamics
from casmhe.battery.health import HealthDynamics
from casmhe.battery.health_guess import HealthGuess
from casmhe.battery.instruments import CellSensors
from casmhe.mhe.system import FirstGuess, Free, System
from casmhe.screening.sensors import Sensors


def cell_system(cell: Cell, free: Free) -> tuple[System, Sensors]:
    dynamics: CellDynamics
    first_guess: FirstGuess
    if free == "health":
        dynamics = health = HealthDynamics(cell)
        first_guess = HealthGuess(health)
    else:
        dynamics = cubics = CubicDynamics(cell, free)
        first_guess = cubic_guess(cubics)
    condenser = CurrentCondenser(dynamics.circuit.hysteresis_after)
    return System(dynamics, first_guess, condenser), CellSensors(cell, dynamics)
