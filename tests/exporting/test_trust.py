"""No export is wrong in silence: it tests itself, and refuses builds and versions that could change its answers."""

import re
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import casadi as ca
import pytest

import casmhe
from casmhe.graph import compiling
from tests.helpers import RICH
from tests.stored import HEATER, HEATER_METHOD

LABEL = casmhe.from_datasheet(chemistry="lfp", capacity_ah=100)
STRICT = "CFLAGS=-O0 -Wall -Wextra -Werror -pedantic -fsanitize=address,undefined -fno-sanitize-recover=all"


def check(folder, *settings):
    return subprocess.run(["make", "-s", "-B", "check", *settings], cwd=folder, capture_output=True, text=True)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    casmhe.export("paper", "ekf", out=folder, precision="single")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "method", "options"),
    [
        ("lg-hg2", "robust", {"precision": "single", "prefix": "front"}),
        (LABEL, "robust", {"pack": "16s2p", "cell_voltages": True, "precision": "single"}),
        (RICH, "ukf", {}),
        (RICH, "parallel", {"pack": "4s", "cell_voltages": True}),
        ("paper-guess", "filtered", {"precision": "single"}),
        (
            "paper",
            casmhe.standard(every=2, lifting="exact", iterations=None, constraints=[lambda m: m.r0_ohm <= 0.012]),
            {},
        ),
    ],
    ids=["robust", "string", "ukf", "parallel", "filtered", "constrained"],
)
def test_an_export_passes_its_own_test(compiler, tmp_path, cell, method, options):
    casmhe.export(cell, method, out=tmp_path, **options)
    assert check(tmp_path, STRICT).stdout.startswith("passed")


def test_the_self_test_fails_code_that_builds_and_runs_wrongly(compiler, exported, tmp_path):
    assert check(exported, "CFLAGS=-O0").returncode == 0
    (tmp_path / "wrong.h").write_text("#include <math.h>\n#define expf(x) (0.999f * expf(x))\n")
    done = check(exported, f"CFLAGS=-O0 -include {tmp_path / 'wrong.h'}")
    assert done.returncode
    assert done.stdout.startswith("FAILED at row")


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only", "-Ofast"])
def test_a_build_that_drops_nan_stops(compiler, exported, flag):
    done = check(exported, f"CFLAGS={flag} -fsyntax-only")
    assert done.returncode
    assert "NaN marks a missing reading" in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("ziglang"), reason="needs clang, as the extra `compiler` has it")
def test_a_step_is_refused_if_the_compiler_drops_nan_and_does_not_say_so(exported):
    program = """
    #include "casmhe_estimator.h"
    casmhe_state state; casmhe_work work; casmhe_estimate now;
    int main(void) { casmhe_init(&state, 0.5f); return casmhe_step(&state, &work, 0, 1, 3.8f, 25, &now); }
    """
    (exported / "main.c").write_text(program)
    command = [
        sys.executable,
        "-m",
        "ziglang",
        "cc",
        "-O1",
        "-w",
        "-fno-honor-nans",
        "main.c",
        "casmhe_estimator.c",
        "-lm",
    ]
    subprocess.run([*command, "-o", "main"], cwd=exported, check=True)
    assert subprocess.run([exported / "main"]).returncode == 3


@pytest.mark.slow
def test_casadis_comments_mean_nothing_to_an_export(compiler, tmp_path, monkeypatch):
    generate = compiling.generate
    monkeypatch.setattr(compiling, "generate", lambda *a, **k: re.sub(r"(?m)^/\* .*\*/$", "", generate(*a, **k)))
    casmhe.export(HEATER, HEATER_METHOD, out=tmp_path)
    assert check(tmp_path, "CFLAGS=-O0 -fsanitize=address").stdout.startswith("passed")


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_term_that_only_casadi_can_write_is_left_to_it(compiler, tmp_path, precision):
    table = ca.interpolant("most_ohm", "linear", [[0, 0.5, 1]], [0.3, 0.1, 0.2])
    method = casmhe.robust(hypotheses=False, constraints=[lambda m: m.r0_ohm <= table(m.soc)])
    casmhe.export(RICH, method, out=tmp_path, precision=precision)
    assert "casadi_interpn" in (tmp_path / "casmhe_generated.inc").read_text()
    assert check(tmp_path, "CFLAGS=-O0 -fsanitize=address").stdout.startswith("passed")


def test_an_untested_casadi_makes_no_c(compiler, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(ca, "__version__", "3.9.0")
    with pytest.raises(casmhe.InputError, match=r"install 3\.7 or 3\.8"):
        casmhe.export("paper", "ekf", out=tmp_path)
    assert compiling.load(lambda: "int answer(void) { return 42; }", "answer") is None
    assert "interpreter" in caplog.text


def test_a_model_with_no_value_for_the_self_test_is_exported_with_a_warning(tmp_path):
    model = casmhe.Model(
        states={"x": casmhe.Variable(1, std=1)},
        inputs=["u"],
        outputs={"y": 0.1},
        step=lambda m: {"x": m.x},
        measure=lambda m: {"y": m.x * ca.sqrt(-1 - m.u)},
    )
    with pytest.warns(casmhe.CasmheWarning, match="make check will fail"):
        casmhe.export(model, "ekf", out=tmp_path)
    casmhe.export(replace(model, measure=lambda m: {"y": m.x / (m.u - 1)}), "ekf", out=tmp_path)
    assert "NAN" not in (tmp_path / "casmhe_check.c").read_text()


def test_a_users_own_check_beside_an_earlier_export_is_kept(tmp_path):
    (tmp_path / "casmhe_generated.inc").touch()
    (tmp_path / "casmhe_check.c").write_text("mine")
    with pytest.raises(casmhe.InputError, match="not from an export"):
        casmhe.export("paper", "ekf", out=tmp_path)
