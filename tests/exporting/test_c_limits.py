"""The limits with a confidence in the exported C, against Python's."""

import subprocess
from string import Template

import numpy as np
import pytest

import casmhe
from tests.helpers import RICH, drive

PROGRAM = Template("""
#include <math.h>
#include <stdio.h>
#include "casmhe_estimator.h"
static casmhe_state state;
static casmhe_work work;

static void ask(double confidence, double low_c, double high_c) {
  const casmhe_request request = {3.3, 4.2, NAN, 10, confidence, low_c, high_c};
  casmhe_allowance may = {1, 1, 1, 1, 1};
  const int code = casmhe_safe_limits(&state, &work, &request, &may);
  printf("%d %.12g %.12g %.12g %.12g %.12g\\n", code, may.discharge_a, may.discharge_w, may.charge_a, may.charge_w,
         may.energy_wh);
}

int main(void) {
  double time_s, current_a, voltage_v, temperature_c;
  casmhe_estimate now;
  casmhe_init(&state, 0.7);
  ask(0.95, 0, 45);
  while (scanf("%lf %lf %lf %lf", &time_s, &current_a, &voltage_v, &temperature_c) == 4)
    if (casmhe_step(&state, &work, time_s, current_a, voltage_v, temperature_c, &now)) return 1;
  $questions
  if (casmhe_limits(&state, &work, 40, 58, NAN, 10, &(casmhe_allowance){0}) != 1) return 1; /* a pack's voltages */
  state.layout ^= 1;
  ask(0.95, 0, 45);
  return 0;
}
""")
SOUND = [(None, None), (0.5, None), (0.95, None), (0.999, (0, 45)), (0.95, (15, 45)), (None, (-20, 5))]
SENSELESS = ["0, NAN, NAN", "0.4, 0, 45", "1, 0, 45", "0.9, 45, 0", "0.9, 0, 0", "0.9, NAN, 45", "0.9, 273, 318"]


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("single", 1e-3)])
def test_the_safe_limits_are_pythons_and_all_zero_when_refused(compiler, tmp_path, precision, tolerance):
    log, estimator = (
        casmhe.simulate(RICH, profile=drive(100, temperature_c=10), soc0=0.7),
        casmhe.Estimator(RICH, "ekf", soc0=0.7),
    )
    estimator.run(log)
    casmhe.export(RICH, "ekf", out=tmp_path, precision=precision)
    sound = [", ".join(map(str, (chance, *(ends or (None, None))))).replace("None", "NAN") for chance, ends in SOUND]
    questions = " ".join(f"ask({each});" for each in sound + SENSELESS)
    (tmp_path / "program.c").write_text(PROGRAM.substitute(questions=questions))
    strict = ["cc", "-std=c99", "-Wall", "-Werror", "-pedantic"]
    no_doubles = ["-Wdouble-promotion"] if precision == "single" else []
    subprocess.run([*strict, *no_doubles, "-c", "casmhe_estimator.c"], cwd=tmp_path, check=True)
    subprocess.run([*strict, "program.c", "casmhe_estimator.o", "-lm"], cwd=tmp_path, check=True)

    readings = np.column_stack([log[name] for name in ("time_s", "current_a", "voltage_v", "temperature_c")])
    printed = subprocess.check_output([tmp_path / "a.out"], input=" ".join(map(str, readings.flat)), text=True)
    too_early, *answers, other_layout = np.loadtxt(printed.splitlines())
    for (confidence, ends), theirs in zip(SOUND, answers, strict=False):
        ours = estimator.limits(min_voltage_v=3.3, max_voltage_v=4.2, confidence=confidence, charge_temperature_c=ends)
        np.testing.assert_allclose(theirs, [0, *ours.values()], rtol=tolerance)
    np.testing.assert_array_equal([too_early, *answers[len(SOUND) :]], [[1, 0, 0, 0, 0, 0]] * (1 + len(SENSELESS)))
    np.testing.assert_array_equal(other_layout, [2, 0, 0, 0, 0, 0])
