"""One agent run as a film: a dot for each person, beside the counts and the gains."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stochepi._checks import Floats, Ints
from stochepi.errors import InputError
from stochepi.results.plots import style
from stochepi.results.schedules import gain_names, gain_paths

if TYPE_CHECKING:
    from stochepi.results.result import Result

MAX_DOTS = 10_000
_MAX_GAINS = 3
_CROWD_POINTS = 270  # the width of the square of dots

Painter = Callable[[int], None]


class Film(FuncAnimation):
    """Plays in a notebook, and is saved as a GIF, with no settings and no other program."""

    def _repr_html_(self) -> str:
        return self.to_jshtml(default_mode="once")

    def save(self, filename: Any, writer: Any = None, *args: Any, **options: Any) -> None:
        if writer is None and Path(filename).suffix.lower() == ".gif":
            writer = "pillow"
        super().save(filename, writer, *args, **options)


def animate(run: Result, frames: int, seconds: float) -> Film:
    times = np.linspace(run.times[0], run.times[-1], frames)
    whereabouts, gains = _whereabouts(run, times), gain_names(run)[:_MAX_GAINS]
    figure = Figure(figsize=(9.6, 4.8), dpi=80)  # not pyplot's, or a notebook shows it twice
    FigureCanvasAgg(figure)
    crowd = figure.add_axes((0.02, 0.11, 0.39, 0.78))
    grid = figure.add_gridspec(
        1 + len(gains), left=0.52, right=0.98, bottom=0.12, top=0.89, hspace=0.2,
        height_ratios=[3, *[1] * len(gains)],
    )  # fmt: skip
    panels = list(grid.subplots(sharex=True, squeeze=False)[:, 0])
    painters = [_crowd(crowd, run, times, whereabouts), _counts(panels[0], run, times)]
    painters += [_gain(ax, run, times, name) for ax, name in zip(panels[1:], gains, strict=True)]
    panels[-1].set_xlim(times[0], times[-1])
    panels[-1].set_xlabel(style.plain(style.time_label(run.model.time_unit)))
    figure.align_ylabels(panels)
    banner = panels[0].set_title("", loc="left", color=style.GAIN, fontsize=style.TITLE_SIZE)
    switches = np.searchsorted(run.switches["time"].to_numpy(), times, side="right")

    def paint(frame: int) -> list[Any]:
        for painter in painters:
            painter(frame)
        if "switches" in run.tables:
            fresh = switches[frame] > (switches[frame - 3] if frame >= 3 else 0)
            banner.set_text("The supervisor switches" if fresh else f"Switches: {switches[frame]}")
            banner.set_fontweight("bold" if fresh else "normal")
        return []

    return Film(figure, paint, frames, interval=1000 * seconds / frames, repeat=False)


def _whereabouts(run: Result, times: Floats) -> Ints:
    """Each person's compartment in each frame; -1 before birth and after leaving."""
    lines = run.line_list
    count = int(lines["person"].max()) + 1 if len(lines) else 0
    if not 0 < count <= MAX_DOTS:
        raise InputError(
            f"This run has {count:,} people, and an animation shows 1 to {MAX_DOTS:,}. "
            "A few hundred look best."
        )
    latest = np.full((len(times), count), -1)
    frame = np.minimum(np.searchsorted(times, lines["time"].to_numpy()), len(times) - 1)
    np.maximum.at(latest, (frame, lines["person"].to_numpy()), np.arange(len(lines)))
    return np.append(lines["to"].cat.codes.to_numpy(), -1)[np.maximum.accumulate(latest)]


def _crowd(ax: Axes, run: Result, times: Floats, whereabouts: Ints) -> Painter:
    colours, count = style.colours(run.model.compartments), whereabouts.shape[1]
    palette = to_rgba_array([*(colours[name] for name in run.model.compartments), "none"])
    side = math.ceil(math.sqrt(count))
    # Everyone mixes with everyone, so a dot's position means nothing; shuffling shows as much.
    row, column = np.divmod(np.random.default_rng(0).permutation(count), side)
    dots = ax.scatter(column, -row, min(0.8 * _CROWD_POINTS / side, 40) ** 2, linewidths=0)
    ax.set(xlim=(-0.6, side - 0.4), ylim=(0.4 - side, 0.6))
    ax.set_axis_off()
    key = [
        Line2D([], [], marker="o", linestyle="", color=colours[name], label=style.plain(name))
        for name in run.model.compartments
    ]
    style.legend(
        ax, handles=key, loc="upper center", bbox_to_anchor=(0.5, 0.01), ncols=min(len(key), 5),
        handletextpad=0, columnspacing=0.8, markerscale=1.6, labelspacing=0.1, borderaxespad=0,
    )  # fmt: skip
    title = ax.set_title("", loc="left", fontsize=style.TITLE_SIZE)
    digits = max(0, -math.floor(math.log10(times[1] - times[0])))

    def paint(frame: int) -> None:
        dots.set_facecolor(palette[whereabouts[frame]])
        title.set_text(style.plain(f"{times[frame]:.{digits}f} {run.model.time_unit}"))

    return paint


def _counts(ax: Axes, run: Result, times: Floats) -> Painter:
    lines, curves = run.line_list, []
    moments, fine = lines["time"].to_numpy(), np.linspace(times[0], times[-1], 600)
    for name, colour in style.colours(run.model.compartments).items():
        steps = (lines["to"] == name).to_numpy() * 1 - (lines["from"] == name).to_numpy()
        counts = np.append(0, steps.cumsum())[np.searchsorted(moments, fine, side="right")]
        curves.append(_growing(ax, fine, counts, times, colour))
    style.dress(ax, ylabel="People")
    ax.set_ylim(bottom=0)

    def paint(frame: int) -> None:
        for curve in curves:
            curve(frame)

    return paint


def _gain(ax: Axes, run: Result, times: Floats, name: str) -> Painter:
    edges = np.unique([*run.gains["time"], *times])
    paint = _growing(ax, edges, gain_paths(run, name, edges)[0], times, style.GAIN)
    style.dress(ax, ylabel=name)
    ax.margins(y=0.15)
    ax.locator_params(axis="y", nbins=2)
    return paint


def _growing(ax: Axes, x: Floats, y: Floats, times: Floats, colour: str) -> Painter:
    """A curve that is drawn up to each frame's time, in axes that fit all of it."""
    (line,) = ax.step(x, y, where="post", color=colour, linewidth=2)
    ends = np.searchsorted(x, times, side="right")
    return lambda frame: line.set_data(x[: ends[frame]], y[: ends[frame]])
