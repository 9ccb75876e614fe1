"""A cell's variables as physical quantities, which mean the same in any model. A state file holds these."""

import math
import re
from dataclasses import dataclass

# `wobble` is only in states of format version 1, as they are migrated.
FACTORS = {"chill": "cold_factor", "ohmic": "ohmic_factor", "slow": "slow_pair_factor", "wobble": "r0_wobble_factor"}


@dataclass(frozen=True)
class Uncertain:
    value: float
    std: float


@dataclass(frozen=True)
class Quantity:
    """A physical quantity: unit * variable; or, if the variable is a logarithm, unit * exp(variable)."""

    name: str
    unit: float = 1.0
    logarithmic: bool = False

    def of(self, variable: Uncertain) -> Uncertain:
        if not self.logarithmic:
            return Uncertain(self.unit * variable.value, self.unit * variable.std)
        value = self.unit * math.exp(variable.value)
        return Uncertain(value, value * variable.std)

    def variable(self, physical: Uncertain) -> Uncertain:
        if not self.logarithmic:
            return Uncertain(physical.value / self.unit, physical.std / self.unit)
        return Uncertain(math.log(physical.value / self.unit), physical.std / physical.value)


def quantity_of(variable: str, filed_capacity_ah: float | None) -> Quantity:
    """Name a variable's quantity. Each keeps its meaning for good, so a variable that changes needs a new one.

    Without a capacity the model is no cell, and each variable is its own quantity.
    """
    if filed_capacity_ah is None:
        return Quantity(variable)
    if variable == "capacity":
        return Quantity("capacity_ah", filed_capacity_ah, logarithmic=True)
    if variable == "offset":
        return Quantity("offset_a", filed_capacity_ah)
    if variable in FACTORS:
        return Quantity(FACTORS[variable], logarithmic=True)
    if term := re.fullmatch(r"(r0|r1|c1)_(\d)", variable):
        return Quantity(f"{term[1]}_cubic_{term[2]}")
    return Quantity(variable)


def in_physical_terms(
    mean: dict[str, float], variance: dict[str, float], filed_capacity_ah: float | None
) -> dict[str, Uncertain]:
    estimate = {}
    for variable, value in mean.items():
        quantity = quantity_of(variable, filed_capacity_ah)
        std = math.sqrt(max(variance[variable], 0))  # round-off may take a variance just below 0
        estimate[quantity.name] = quantity.of(Uncertain(value, std))
    return estimate
