"""Records, logic and control flow, against what plain Python does."""

import itertools
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import casadi as ca
import numpy as np
import pytest

from casmhe.graph.expressions import Flag, LowerTriangle, Scalar, Vector
from casmhe.graph.logic import all_of, any_of, first_entry, not_, select
from casmhe.graph.records import Along, Layout, blank, from_plain, leaves, record, to_plain
from casmhe.graph.tracing import Constants, kernel, loop, when

AXES = {"places": ["here", "there"]}


@record
class Count:
    value: Scalar
    steps: Scalar


@record
class Nest:
    count: Count
    done: Flag
    sizes: Annotated[Vector, Along("places")]
    root: LowerTriangle


def traced(body, *numbers, constants=None):
    """Trace `body` on symbols, and evaluate it on the numbers."""
    symbols = [ca.MX.sym("x") for _ in numbers]
    known = {constants.argument: constants.values} if constants else {}
    function = ca.Function("f", [*symbols, *known], [ca.MX(leaf) for leaf in leaves(body(*symbols))])
    return [float(x) for x in function.call([*numbers, *known.values()])]


@pytest.mark.parametrize(("a", "b", "c"), list(itertools.product([False, True], repeat=3)))
def test_logic_equals_pythons_on_symbols_and_on_arrays(a, b, c):
    def formulas(a, b, c):
        return all_of(a, b, c), any_of(a, b, c), all_of(a, not_(any_of(b, c))), select(a, b, c)

    expected = [a and b and c, a or b or c, a and not (b or c), b if a else c]
    assert traced(formulas, a, b, c) == expected
    assert [x.item() for x in formulas(*np.array([[a], [b], [c]]))] == expected


def test_a_nan_on_the_side_not_selected_does_no_harm():
    def choose(x):
        return select(x > 0, Count(value=ca.log(x), steps=1), Count(value=x, steps=2))

    assert traced(choose, -3) == [-3, 2]


def test_the_first_entry_is_the_only_one_left():
    assert first_entry(ca.DM([0, 1, 0, 1])).elements() == [0, 1, 0, 0]


def test_packing_and_plain_data_follow_the_declaration():
    layout = Layout(blank(Nest, AXES, root=ca.DM.zeros(ca.Sparsity.lower(2))))
    plain = to_plain(layout.unpack(ca.DM([7, 8, 1, 2, 3, 4, 5, 6])), AXES)
    count, sizes = {"value": 7, "steps": 8}, {"here": 2, "there": 3}
    assert plain == {"count": count, "done": True, "sizes": sizes, "root": [[4, 0], [5, 6]]}
    assert layout.pack(from_plain(layout.like, plain, AXES)).elements() == [7, 8, 1, 2, 3, 4, 5, 6]
    assert layout.positions(lambda nest: (nest.sizes, nest.count.steps)) == [3, 4, 1]
    with pytest.raises(ValueError, match="here, there"):
        from_plain(layout.like, plain | {"sizes": {"here": 2, "elsewhere": 3}}, AXES)
    with pytest.raises(TypeError, match=r"Nest\.root"):
        blank(Nest, AXES)


@pytest.mark.parametrize("start", [1, 6, 27])
def test_a_loop_of_branches_counts_the_steps_that_python_does(start):
    def collatz(count):
        odd = ca.fmod(count.value, 2) == 1
        halved = when(not_(odd), lambda count: replace(count, value=count.value / 2), count)
        return Count(value=select(odd, 3 * count.value + 1, halved.value), steps=count.steps + 1)

    value, steps = start, 0
    while value != 1:
        value, steps = 3 * value + 1 if value % 2 else value // 2, steps + 1
    found = traced(lambda x: loop(collatz, Count(value=x, steps=0), proceed=lambda c: c.value > 1, limit=150), start)
    assert found == [1, steps]


def test_a_kernel_is_traced_once_and_gets_its_constants_inside_a_branch():
    constants, traces = Constants(), []
    gain = constants.add(3)

    def scaled(x):
        traces.append(x)
        return gain * x

    scale = kernel(scaled, constants)
    assert traced(lambda x: when(x > 0, lambda y: scale(scale(y)), x), 2, constants=constants) == [18]
    assert len(traces) == 1


def test_the_usual_slips_get_advice():
    x, gain = ca.MX.sym("x"), Constants().add(3)
    with pytest.raises(TypeError, match="pass it as an argument"):
        when(x > 0, lambda y: y + x, x)
    with pytest.raises(TypeError, match="constants"):
        kernel(lambda y: gain * y)(x)
    with pytest.raises(TypeError, match=r"Count\.value must keep its shape"):
        when(x > 0, lambda count: replace(count, value=ca.vertcat(1, 2)), Count(value=x, steps=0))
    with pytest.raises(TypeError, match="wider sparsity"):
        when(x > 0, lambda root: root + 1, ca.MX.eye(2))


@pytest.mark.slow
def test_mypy_catches_a_misspelt_field_and_arithmetic_on_a_flag(tmp_path):
    lines = [
        "from dataclasses import replace",
        "from casmhe.graph.tracing import when",
        "from casmhe.mhe.arrival import Prior",
        "from casmhe.mhe.system import Belief",
        "def grown(prior: Prior, belief: Belief) -> Prior: return replace(prior, mean=belief.mean)",
        "def slips(prior: Prior, belief: Belief) -> None:",
        "    prior.maen",
        "    replace(prior, rot=prior.root)",
        "    Prior(mean=prior.mean, root=prior.root)",
        "    belief.lost * belief.mean",
        "    when(belief.lost, grown, prior, prior)",
    ]
    (tmp_path / "slips.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", tmp_path / "slips.py"]
    said = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True).stdout
    assert {int(line) for line in re.findall(r":(\d+): error:", said)} == {7, 8, 9, 10, 11}, said
