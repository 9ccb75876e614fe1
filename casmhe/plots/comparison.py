"""The figure of several methods on the same runs: their errors, their consistency and their time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike
from casmhe.plots.figures import GAP_COLOUR, Timeline, finish, new_figure

MOST_QUANTITIES = 3


@dataclass(frozen=True)
class Course:
    """One method, at each row and over the runs."""

    rmse: Mapping[str, Array]
    std: Mapping[str, Array]  # as it states it
    tests: Mapping[str, tuple[Array, Array, Array]]  # each mean with its limits
    solve_ms: Array  # of every solve


def plot_comparison(time_s: Array, courses: Mapping[str, Course], runs: int, path: PathLike | None) -> Figure:
    first, timeline = next(iter(courses.values())), Timeline(time_s, np.zeros(len(time_s), dtype=bool))
    names = [name for name, rmse in first.rmse.items() if np.any(rmse > 0)][:MOST_QUANTITIES]
    tests = [name for name, (mean, _, _) in first.tests.items() if np.any(mean > 0)]
    count = len(names) + len(tests) + 1
    title = f"{runs} run{'s' * (runs > 1)}" + ": RMSE (solid), and the std that each states (dotted)" * bool(names)
    figure, axes = new_figure(path, -(-count // 2), 2, title)
    panels = list(axes.flat)
    for number, (label, course) in enumerate(courses.items()):
        style = {"color": f"C{number}", "linewidth": 1}
        for ax, name in zip(panels, names, strict=False):
            timeline.line(
                ax, course.rmse.get(name, np.nan * time_s), label=label if name == names[0] else None, **style
            )
            timeline.line(ax, course.std.get(name, np.nan * time_s), linestyle=":", **style)
        for ax, name in zip(panels[len(names) :], tests, strict=False):
            timeline.line(ax, course.tests[name][0], alpha=0.8, **style)
    for ax, name in zip(panels[len(names) :], tests, strict=False):
        timeline.band(ax, *first.tests[name][1:], color=GAP_COLOUR, zorder=0, label="95 % limits of a row")
    for ax, name in zip(panels, names + tests, strict=False):
        ax.set(xlabel=timeline.label, ylabel=name, yscale="log")

    times = panels[count - 1]
    median, p99 = np.transpose([np.percentile(each.solve_ms, [50, 99]) for each in courses.values()])
    times.barh(list(courses), median, xerr=[0 * median, p99 - median], color=[f"C{i}" for i in range(len(courses))])
    times.set(xlabel="Time of a solve (ms): median, and 99th percentile")
    times.invert_yaxis()
    for unused in panels[count:]:
        unused.remove()
    return finish(figure, path)
