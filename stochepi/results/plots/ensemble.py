"""The main figure: the ensemble against its mean field, and the gains below."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

import stochepi._checks as checks
from stochepi._checks import Floats
from stochepi.errors import InputError
from stochepi.model.model import system_of
from stochepi.model.stages import approximated, why_no_mean_field
from stochepi.model.system import System
from stochepi.results.plots import style
from stochepi.results.schedules import gain_names, gain_paths

if TYPE_CHECKING:
    from stochepi.results.result import Result

_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.25))
_DASHES: Any = (0, (4, 2))
_SCALE_GAP = 8  # a compartment this many times smaller than its panel's largest gets another
_MAX_COUNT_PANELS, _MAX_GAIN_PANELS, _MAX_STEPS = 3, 6, 600


def plot_ensemble(
    result: Result, compartments: Sequence[str] | None, ax: Any, paths: int, gains: bool | None
) -> Figure:
    known = result.model.compartments
    names = known if compartments is None else checks.name_list("compartments", compartments)
    for name in names or [None]:
        checks.known_name("compartments", name, known, "compartment")
    paths = checks.whole("paths", paths, minimum=0)
    lone = isinstance(ax, Axes)
    wanted = not lone if gains is None else checks.flag("gains", gains)
    controls = gain_names(result)[:_MAX_GAIN_PANELS] if wanted else []
    groups = [list(names)] if ax is not None else _by_scale(result, names)
    axes = _panels(ax, len(groups), len(controls))

    for panel, group in zip(axes, groups, strict=False):
        _draw_counts(panel, result, group, paths)
    for panel, name in zip(axes[len(groups) :], controls, strict=True):
        _draw_gain(panel, result, name)
    for panel in axes:
        panel.set_xlim(result.times[0], result.times[-1])
    axes[-1].set_xlabel(style.plain(style.time_label(result.model.time_unit)))
    figure = style.figure_of(axes[0])
    if ax is None:
        figure.align_ylabels(axes)
        title = style.plain(_title(result))
        figure.suptitle(title, x=0.01, ha="left", fontsize=style.TITLE_SIZE, wrap=True)
        if key := _key(result, paths, bool(controls)):
            figure.legend(
                handles=key, loc="outside lower center", ncols=len(key), frameon=False,
                fontsize=style.TICK_SIZE, columnspacing=1.2, handlelength=1.8,
            )  # fmt: skip
    return figure


def _panels(ax: Any, counts: int, gains: int) -> list[Axes]:
    if ax is None:
        heights = [3.6 if counts == 1 else 2.2] * counts + [1.2] * gains
        figure = style.new_figure(8.5, sum(heights) + 1.3)
        grid = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)
        return list(grid[:, 0])
    axes = list(np.ravel(ax))
    if len(axes) != counts + gains or not all(isinstance(one, Axes) for one in axes):
        raise InputError(
            f"ax is {checks.shown(ax)}. Give {counts + gains} Matplotlib Axes: one for the counts "
            "and one for each gain. With gains=False, one is enough."
        )
    return axes


def _by_scale(result: Result, names: Sequence[str]) -> list[list[str]]:
    """Group compartments of like size, so that large ones do not flatten small ones."""
    peaks = {name: float(result._paths(name).max(axis=1).mean()) for name in names}
    groups: list[list[str]] = []
    for name in sorted(names, key=lambda name: -peaks[name]):
        dwarfed = bool(groups) and 0 < peaks[name] * _SCALE_GAP < peaks[groups[-1][0]]
        if not groups or (dwarfed and len(groups) < _MAX_COUNT_PANELS):
            groups.append([])
        groups[-1].append(name)
    return [sorted(group, key=list(names).index) for group in groups]


def _draw_counts(ax: Axes, result: Result, names: Sequence[str], paths: int) -> None:
    times, colours = result.times, style.colours(result.model.compartments)
    handles = []
    for name in names:
        counts, colour = result._paths(name), colours[name]
        if len(counts) > 1:
            for low, high, alpha in _BANDS:
                band = np.quantile(counts, [low, high], axis=0)
                ax.fill_between(times, *band, color=colour, alpha=alpha, linewidth=0)
            if paths:
                ax.plot(times, counts[:paths].T, color=colour, linewidth=0.7, alpha=0.8)
        else:
            ax.plot(times, counts[0], color=colour, linewidth=2)
        if result._beside is not result:
            curve = result._beside._paths(name)[0]
            ax.plot(times, curve, color=style.INK, linewidth=1.5, linestyle=_DASHES, zorder=5)
        handles.append(Line2D([], [], color=colour, linewidth=4, label=style.plain(name)))
    shares = not result.scenario._start().sum() > 1 + 1e-6 and result.scenario.method == "ode"
    style.dress(ax, ylabel="Share of the population" if shares else "People")
    style.count_ticks(ax)
    ax.set_ylim(bottom=-0.015 * ax.get_ylim()[1])
    style.legend(
        ax, handles=handles, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1,
        ncols=1 + (len(names) - 1) // 10,
    )  # fmt: skip


def _draw_gain(ax: Axes, result: Result, name: str) -> None:
    start, end = result.times[[0, -1]]
    edges = np.unique([*result.gains["time"], *result._beside.gains["time"], end])
    if len(edges) > _MAX_STEPS:
        edges = np.linspace(start, end, _MAX_STEPS)
    values = gain_paths(result, name, edges)
    if len(values) > 1:
        for low, high, alpha in _BANDS:
            band = np.quantile(values, [low, high], axis=0, method="inverted_cdf")
            ax.fill_between(edges, *band, step="post", color=style.GAIN, alpha=alpha, linewidth=0)
    ax.step(edges, values.mean(axis=0), where="post", color=style.GAIN, linewidth=2)
    if result._beside is not result:
        plan = _planned(result._beside, name, edges)
        ax.step(edges, plan, where="post", color=style.INK, linewidth=1.5, linestyle=_DASHES)
    style.dress(ax, ylabel=name)
    ax.margins(y=0.12)
    ax.locator_params(axis="y", nbins=3)


def _planned(mean_field: Result, name: str, edges: Floats) -> Floats:
    if name in mean_field.gains:
        return gain_paths(mean_field, name, edges)[0]
    return np.full(len(edges), mean_field.model.parameters[name])


def _title(result: Result) -> str:
    count, scenario = len(result._replicates()), result.scenario
    kind = {"gillespie": "exact", "tau": "tau-leaping", "agents": "agent", "ode": "ODE"}
    runs = f"{count:,} {kind[scenario.method]} run{'s' * (count > 1)}"
    details = f"{runs}, population {scenario._start().sum():,.8g}"
    details += _mean_field_note(system_of(result.model))
    return f"{scenario.title}\n{details}" if scenario.title else details


def _mean_field_note(system: System) -> str:
    if reason := why_no_mean_field(system):
        return f"\nNo mean field: t{reason.partition('. ')[0][1:]}"
    if names := approximated(system):
        return f"\nThe mean field is approximate: it has a stand-in for {', '.join(names)}"
    return ""


def _key(result: Result, paths: int, gains: bool) -> list[Any]:
    key: list[Any] = []
    if not why_no_mean_field(system_of(result.model)) and result.mean_field is not result:
        label = "mean field, noise-free gains" if gains else "mean field"
        key.append(Line2D([], [], color=style.INK, linestyle=_DASHES, label=label))
    if len(result._replicates()) > 1:
        key.append(Patch(color=style.MUTED, alpha=0.4, linewidth=0, label="50% of runs"))
        key.append(Patch(color=style.MUTED, alpha=0.18, linewidth=0, label="90%"))
        if paths:
            key.append(Line2D([], [], color=style.MUTED, linewidth=0.7, label="sample paths"))
        if gains:
            key.append(Line2D([], [], color=style.GAIN, linewidth=2, label="mean gain"))
    return key
