"""The figure of a log's signal variability, for each N_Ts."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike
from casmhe.plots.figures import ESTIMATE, finish, new_figure


def plot_variability(
    time_s: Array,
    delta_y_v: Mapping[int, Array],
    mean_v: Mapping[int, float],
    aliased: Sequence[int],
    recommended: int,
    path: PathLike | None,
) -> Figure:
    figure, axes = new_figure(path, 1, 2, "Signal variability")
    figure.set_figheight(3.6)
    course, mean = axes[0]
    for every, values in delta_y_v.items():
        # Averaged over the buffer's phases, or a periodic load paints the whole panel.
        width = max(len(values) // 6000, 1) * 60 if len(values) > 600 else 1
        blocks = values[: len(values) // width * width].reshape(-1, width).mean(axis=1)
        elapsed_s = time_s[width - 1 :: width] - time_s[0]
        course.plot(elapsed_s, blocks, linewidth=2 if every == recommended else 0.8, label=f"$N_{{Ts}}$ = {every}")
    course.set(xlabel="Time (s)", ylabel=r"$\delta_y$ (V)")
    kinds = {"recommended": [recommended], "aliased": aliased}
    mean.bar([str(every) for every in mean_v], list(mean_v.values()), color="0.75")
    for (label, members), colour in zip(kinds.items(), (ESTIMATE["color"], "#d55e00"), strict=True):
        if members:
            mean.bar([str(every) for every in members], [mean_v[n] for n in members], color=colour, label=label)
    mean.set(xlabel="$N_{Ts}$", ylabel=r"Mean $\delta_y$ (V)")
    return finish(figure, path)
