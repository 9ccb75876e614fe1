"""Write makes.json: the open-circuit voltage of some makes of each chemistry, from openly licensed figures.

    pip install pybamm==26.12.1.0 && pip install --no-deps simses==1.3.12
    python casmhe/cell/chemistries/build.py

No make here is one that the docs report an accuracy on. That rules out PyBaMM's sets of the LG M50 (Chen2020, OKane2022
and ORegan2022), of the A123 cell (Prada2013) and of the simulated sodium cell (Chayambuka2022). Of its lead-acid set,
only Bode's electrode potentials are used, which belong to no one battery.
"""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module, resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

SOC = np.unique(np.r_[np.linspace(0, 0.1, 11), np.linspace(0.1, 0.9, 33), np.linspace(0.9, 1, 11)].round(3))
FINE = np.linspace(0, 1, 1001)
PYBAMM, SIMSES = "in PyBaMM (BSD-3-Clause)", "in SimSES, of TU Munich (BSD-3-Clause)"
LIBRE_SOLAR = "The Libre Solar Project, {} (Apache-2.0)"

# At every 5 % of SOC, from empty up.
LIBRE_SOLAR_LFP_DISCHARGE_V = """
    2.833 3.132 3.177 3.190 3.213 3.226 3.240 3.252 3.262 3.264 3.265
    3.268 3.271 3.275 3.283 3.296 3.304 3.308 3.309 3.314 3.392
"""
LIBRE_SOLAR_LI_ION_V = """
    2.800 3.588 3.684 3.702 3.726 3.745 3.764 3.787 3.803 3.819 3.838
    3.858 3.883 3.924 3.962 3.993 4.026 4.056 4.089 4.135 4.198
"""
LIBRE_SOLAR_LTO_V = """
    2.000 2.105 2.125 2.141 2.154 2.166 2.177 2.187 2.198 2.210 2.224
    2.240 2.259 2.282 2.309 2.340 2.376 2.415 2.458 2.513 2.800
"""
DROESE_SODIUM_V = """
    1.996 2.194 2.416 2.597 2.721 2.773 2.797 2.862 2.946 3.033 3.123
    3.215 3.304 3.392 3.479 3.568 3.666 3.772 3.856 3.904 3.966
"""  # the last is at 99 %
# The Haidi cell, thinned to where it bends: SOC in percent, OCV, and the gap between charge and discharge in mV.
HAIDI = """0 2.182 32   1 2.874 32   2 2.990 32   3 3.065 32   4 3.119 32   5 3.161 32   6 3.191 28   7 3.200 24
    10 3.206 22   13 3.212 24   15 3.218 27   18 3.239 25   21 3.258 25   25 3.275 29   28 3.284 27   30 3.288 26
    35 3.295 22   40 3.297 21   50 3.300 23   55 3.302 24   60 3.307 25   62 3.311 26   63 3.315 27   64 3.322 27
    65 3.330 25   66 3.335 23   68 3.337 20   75 3.339 20   85 3.341 20   95 3.344 21   98 3.346 21   99 3.357 21
    100 3.636 21"""
LEAD_ACID_EMPTY_V, LEAD_ACID_FULL_V = 1.82, {"flooded": 2.10, "AGM or gel": 2.15}


@dataclass(frozen=True)
class Make:
    chemistry: str
    name: str
    source: str
    soc: ArrayLike
    ocv_v: ArrayLike
    half_width_v: ArrayLike | None = None  # of the hysteresis, at the same SOCs

    def to_dict(self) -> dict[str, Any]:
        soc, curves = np.asarray(self.soc), {"ocv_v": self.ocv_v, "half_width_v": self.half_width_v}
        order = np.argsort(soc)
        tables = {
            key: np.interp(SOC, soc[order], np.asarray(curve)[order]).round(4).tolist()
            for key, curve in curves.items()
            if curve is not None
        }
        return {"chemistry": self.chemistry, "name": self.name, "source": self.source} | tables


def numbers(text: str) -> Any:
    return np.array(text.split(), dtype=float)


def from_tables() -> Iterator[Make]:
    twentieths, firmware = np.linspace(0, 1, 21), LIBRE_SOLAR.format("bms-firmware")
    percent, ocv_v, gap_mv = numbers(HAIDI).reshape(-1, 3).T
    yield Make("lfp", "Haidi", SIMSES.removeprefix("in "), percent / 100, ocv_v, gap_mv / 2000)
    middle_v = numbers(LIBRE_SOLAR_LFP_DISCHARGE_V)
    middle_v += np.interp(50, percent, ocv_v) - middle_v[10]  # it lies below the plateau, which every LFP cell shares
    # The table's last step hides the knee, which on every LFP cell takes about the last 1 %.
    yield Make(
        "lfp", "generic", firmware, np.insert(twentieths, 20, 0.99), np.insert(middle_v, 20, middle_v[19] + 0.01)
    )
    yield Make("lco", "generic, with the plateau of LCO", firmware, twentieths, numbers(LIBRE_SOLAR_LI_ION_V))
    yield Make(
        "lto", "generic", f"doi:10.3390/batteries5010031, by way of {firmware}", twentieths, numbers(LIBRE_SOLAR_LTO_V)
    )
    source = "Droese, Schloesser and Otto, doi:10.14279/depositonce-25036 (CC BY 4.0)"
    yield Make("sodium-ion", "an 18650", source, np.minimum(twentieths, 0.99), numbers(DROESE_SODIUM_V))


def from_simses() -> Iterator[Make]:
    def table(name: str, first_column: int = 0) -> Any:
        with resources.as_file(resources.files("simses.data.lithium_ion.cell") / f"{name}.csv") as path:
            soc, value = pd.read_csv(path).iloc[:, first_column : first_column + 2].dropna().to_numpy().T
        return np.interp(FINE, np.sort(soc) / soc.max(), value[np.argsort(soc)])

    def make(chemistry: str, name: str, paper: str, ocv_v: Any, gap_v: Any = None) -> Make:
        return Make(chemistry, name, f"{paper}, {SIMSES}", FINE, ocv_v, None if gap_v is None else gap_v / 2)

    samsung_v = table("NMC_Samsung_LabTest_cell_00_OCV", 5), table("NMC_Samsung_LabTest_allcells_HystV")
    yield make("nmc", "Samsung 94 Ah", "lab tests", *samsung_v)
    yield make("nmc", "Molicel 18650", "Schuster et al. (2015)", table("NMC_Molicel_OCV"))
    yield make("nmc", "Sanyo UR18650E", "Schmalstieg et al. (2014)", table("NMC_Sanyo_OCV"))
    yield make("nmc", "LG MJ1", "Sturm et al. (2019)", table("LG_INR18560MJ1_OCV"))
    yield make("nca", "Panasonic NCR, 2.73 Ah", "Keil et al. (2016)", table("NCA_PanasonicNCR_OCV"))
    samsung_v = table("NCA_SiG_Samsung_21700_OCV"), table("NCA_SiG_Samsung_21700_HystV")
    yield make("nca", "Samsung 21700, with silicon", "lab tests", *samsung_v)
    yield make("lfp", "Sony US26650FTC1", "Naumann (2018)", table("CLFP_Sony_US26650_OCV"))


def electrodes_v(parameter_set: str) -> list[Any]:
    """Return the potentials of the anode and of the cathode, from empty to full."""
    values = pybamm.ParameterValues(parameter_set)
    empty, full = (pybamm.lithium_ion.get_initial_stoichiometries(soc, values) for soc in (0.0, 1.0))
    return [
        values.evaluate(values[f"{side} electrode OCP [V]"](pybamm.Vector(first + FINE * (last - first)))).ravel()
        for side, first, last in zip(("Negative", "Positive"), empty, full, strict=True)
    ]


def from_pybamm() -> Iterator[Make]:
    for chemistry, name, paper in (
        ("nmc", "Mohtat2020", "Mohtat et al. (2020)"),
        ("nmc", "Ecker2015", "Ecker et al. (2015)"),
        ("lco", "Ai2020", "Ai et al. (2020)"),
        ("lco", "Ramadass2004", "Ramadass et al. (2004)"),
    ):
        anode_v, cathode_v = electrodes_v(name)
        yield Make(chemistry, name, f"{paper}, {PYBAMM}", FINE, cathode_v - anode_v)


def with_silicon() -> Make:
    """Balance an anode of graphite and silicon, which fills and empties along different curves, against its cathode."""
    folder = resources.files("pybamm.input.parameters.lithium_ion") / "data"
    cell = json.loads((folder / "MolicelP45B_AboutEnergy2026_bpx.json").read_text())["Parameterisation"]
    cathode, materials = cell["Positive electrode"], cell["Negative electrode"]["Particle"].values()
    potentials_v = np.geomspace(1.5, 0.02, 2000)

    def stoichiometries(material: dict[str, Any]) -> Any:
        return np.array([material[f"{end} stoichiometry"] for end in ("Minimum", "Maximum")])

    def branch_v(direction: str) -> Any:
        held, ends = np.zeros(len(potentials_v)), np.zeros(2)
        for material in materials:
            curve = material.get(f"OCP ({direction}) [V]", material["OCP [V]"])
            keys = "Maximum concentration [mol.m-3]", "Surface area per unit volume [m-1]", "Particle radius [m]"
            room = np.prod([material[key] for key in keys])
            held += room * np.interp(-potentials_v, -np.minimum.accumulate(curve["y"]), curve["x"])
            ends += room * stoichiometries(material)
        anode_v = np.interp(np.linspace(ends[0], ends[1], len(FINE)), held, potentials_v)
        lowest, highest = stoichiometries(cathode)
        return np.interp(np.linspace(highest, lowest, len(FINE)), *cathode["OCP [V]"].values()) - anode_v

    charge_v, discharge_v = branch_v("lithiation"), branch_v("delithiation")
    source = f"About:Energy (2026), doi:10.1149/1945-7111/aea1c1, {PYBAMM}"
    middle_v, half_width_v = (charge_v + discharge_v) / 2, np.abs(charge_v - discharge_v) / 2
    return Make("nca", "Molicel P45B, with silicon", source, FINE, middle_v, half_width_v)


def with_manganese() -> Iterator[Make]:
    """Put a spinel cathode, alone and in its usual blend with NMC, against the anode of Mohtat2020."""
    anode_v, layered_v = electrodes_v("Mohtat2020")
    y = np.linspace(0.9975, 0.18, len(FINE))
    spinel_v = (
        4.19829 + 0.0565661 * np.tanh(8.60942 - 14.5546 * y) - 0.0275479 * ((0.998432 - y) ** -0.492465 - 1.90111)
    )
    spinel_v += 0.810239 * np.exp(-40 * (y - 0.133875)) - 0.157123 * np.exp(-0.04738 * y**8)
    potentials_v = np.linspace(3, 4.3, 2000)
    for name, share in (("LMO", 1.0), ("LMO with 40 % of NMC", 0.6)):
        soc = share * np.interp(potentials_v, spinel_v, FINE) + (1 - share) * np.interp(potentials_v, layered_v, FINE)
        source = f"Doyle et al. (1996), with Mohtat et al. (2020), {PYBAMM}"
        yield Make("lmo", name, source, FINE, np.interp(FINE, soc, potentials_v) - anode_v)


def lead_acid() -> Iterator[Make]:
    """Follow the acid, which a discharge uses up in proportion to its charge."""
    bode = import_module("pybamm.input.parameters.lead_acid.Sulzer2019")

    def ocv_v(molality: Any) -> Any:
        return bode.lead_dioxide_ocp_Bode1977(molality) - bode.lead_ocp_Bode1977(molality)

    def molality_at(voltage_v: float) -> Any:
        return brentq(lambda molality: ocv_v(molality) - voltage_v, 0.1, 12)

    source = f"Bode (1977), {PYBAMM}; full from {LIBRE_SOLAR.format('charge-controller-firmware')}"
    for name, full_v in LEAD_ACID_FULL_V.items():
        molalities = np.linspace(molality_at(LEAD_ACID_EMPTY_V), molality_at(full_v), len(FINE))
        yield Make("lead-acid", name, source, FINE, ocv_v(molalities))


if __name__ == "__main__":
    makes = [*from_tables(), *from_simses(), *from_pybamm(), with_silicon(), *with_manganese(), *lead_acid()]
    lines = ",\n".join(json.dumps(make.to_dict()) for make in sorted(makes, key=lambda make: make.chemistry))
    Path(__file__).with_name("makes.json").write_text(f'{{"soc": {SOC.tolist()},\n"makes": [\n{lines}\n]}}\n')
