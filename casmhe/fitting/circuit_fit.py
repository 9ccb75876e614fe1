"""From rows of known SOC to a cell's circuit, with how well each part of it is known."""

import warnings
from dataclasses import replace

import numpy as np

from casmhe.cell import datasheet, label
from casmhe.cell.chemistries import CHEMISTRIES, Chemistry
from casmhe.cell.chemistries.graphite import anode_of
from casmhe.cell.elements.base import Element
from casmhe.cell.parameters import Cell, Noise, cell_of
from casmhe.cell.simulation import replay
from casmhe.errors import CasmheWarning
from casmhe.fitting.capacity import LogSurvey
from casmhe.fitting.chemistry_prior import expect_ocv, first_expectation, learn_sizes, windows_on
from casmhe.fitting.curve_priors import Expected
from casmhe.fitting.model_selection import Structure, select_model
from casmhe.fitting.regression import Regression
from casmhe.fitting.regression_rows import RegressionRows
from casmhe.fitting.uncertainty import fit_noise, fit_variations, ocv_std_v
from casmhe.graph.expressions import Array
from casmhe.tuning import Priors


def fit_circuit(
    logs: list[RegressionRows],
    findings: LogSurvey,
    pairs: int | None,
    hysteresis: bool | None,
    temperature: bool | None,
    further: list[Element],
    priors: Priors,
) -> tuple[Cell, list[dict[str, Array]]]:
    """Fit all but a thermal element, at the measured temperatures. Also return the model's columns over each log."""
    capacity_ah, name = findings.capacity_ah, findings.chemistry
    chemistry = CHEMISTRIES[name] if name else None
    measured = [np.mean(rows.log["temperature_c"][rows.kept]) for rows in logs if "temperature_c" in rows.log]
    reference_c = round(float(min(measured, key=lambda t: abs(t - 25), default=25)), 1)
    charged, discharged = (any(_moves(sign * rows.soc, priors) for rows in logs) for sign in (1, -1))
    expected = first_expectation(chemistry, priors)
    if hysteresis is None:
        hysteresis = _assumed_hysteresis(chemistry, expected, charged, discharged, priors)

    regression = Regression(logs, capacity_ah, reference_c, expected, priors)
    whole = Structure(
        pairs=pairs or 3,
        hysteresis=hysteresis is not False,
        temperature=bool(measured) and temperature is not False,
        further=further,
    ).with_elements_of(chemistry)
    first = learn_sizes(regression, whole)
    if chemistry and not expect_ocv(regression, chemistry, windows_on(chemistry, regression, first)):
        if findings.label.chemistry:
            _warn(
                f"the OCV is unlike that of {name}, so it is fitted from the logs alone; check --chemistry and --pack"
            )
        name = findings.label.chemistry
    guessed = not regression.steps
    fewest_pairs = pairs or (2 if guessed else 1)  # the logs cannot show that a pair is needed, but a real load will
    found = select_model(regression, whole, fewest_pairs=fewest_pairs, needs_hysteresis=bool(hysteresis))

    low, high = min(rows.soc.min() for rows in logs), max(rows.soc.max() for rows in logs)
    cell = cell_of(
        list(regression.fitted(found).values()),
        capacity_ah=float(capacity_ah),
        noise=Noise(voltage_v=1),  # until the residuals are known
        reference_c=reference_c,
        soc_range=(round(max(float(low), 0.0), 3), round(min(float(high), 1.0), 3)),
        source="fitted to " + ", ".join(rows.log.name for rows in logs),
        chemistry=name,
        rated_ah=findings.label.rated_ah,
    )
    models = [replay(cell, rows.log, rows.dt_s, rows.soc[0], rows.soc, rows.flowed_a) for rows in logs]
    noise = fit_noise(logs, models, priors)
    if noise.slow_v > priors.poor_fit_v:
        _warn("the fit is poor; check --capacity, --soc0 and the sign of the current, and allow more parts")
    if guessed:
        noise = replace(datasheet.NOISE, voltage_v=noise.voltage_v, resistance_share=priors.guessed_resistance)
        problem = f"the logs have no step of current over C/{1 / priors.resistance_step_c_rate:g}"
        _warn(f"{problem}, so the resistances are guesses; add a pulse or drive log")
    noise = _with_what_is_unseen(noise, regression, has_plain_charge=charged and not (chemistry and chemistry.gasses))
    noise = replace(noise, capacity_share=findings.capacity_share)
    ocv_std, variations = ocv_std_v(regression, logs, found), fit_variations(regression, found)
    anode_v = anode_of(name, cell.ocv_v)
    return replace(cell, noise=noise, ocv_std_v=ocv_std, variations=variations, anode_v=anode_v), models


def _with_what_is_unseen(noise: Noise, regression: Regression, *, has_plain_charge: bool) -> Noise:
    """Widen the residuals' noise for a charge that was not fitted, and towards a label's if the load seldom stepped."""
    priors = regression.priors
    unseen = priors.telling_steps / (priors.telling_steps + regression.steps)
    relaxation_share = round(max(noise.relaxation_share, unseen * label.NOISE.relaxation_share), 2)
    charging_share = 0.0 if has_plain_charge else priors.unseen_charge
    return replace(noise, charging_share=charging_share, relaxation_share=relaxation_share)


def _moves(soc: Array, priors: Priors) -> bool:
    """Tell whether the SOC ever rises by enough to count."""
    return bool(np.max(soc - np.minimum.accumulate(soc)) > priors.least_soc_span)


def _assumed_hysteresis(
    chemistry: Chemistry | None, expected: Expected, charged: bool, discharged: bool, priors: Priors
) -> bool | None:
    """Say whether the cell has a hysteresis; or None, if the logs can tell."""
    if chemistry and chemistry.gasses:
        return False  # it would stand in for the gas
    if charged and discharged:
        return None
    # Logs that go one way cannot tell it from the OCV, so only the chemistry can speak for one.
    return expected.half_width_v is not None and bool(np.median(expected.half_width_v) > priors.assumed_width_v)


def _warn(message: str) -> None:
    warnings.warn(message, CasmheWarning, stacklevel=5)
