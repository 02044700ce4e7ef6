"""An optimal plan: its controls, the path that they give, and the costates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stochepi._checks import shown
from stochepi.errors import InputError
from stochepi.results.plots import style

if TYPE_CHECKING:
    from stochepi.control.plan import Plan


def plot_plan(plan: Plan, ax: Any) -> Figure:
    axes = list(np.ravel(style.new_figure(8, 8).subplots(3, sharex=True) if ax is None else ax))
    if len(axes) not in (1, 3) or not all(isinstance(one, Axes) for one in axes):
        raise InputError(
            f"ax is {shown(ax)}. Give one Matplotlib Axes for the controls, or three for the "
            "controls, states and costates."
        )
    panels = (
        (plan.control_values, "Control", "steps-post"),
        (plan.state_values, "People", "default"),
        (plan.costate_values, "Cost of one more person", "default"),
    )
    for panel, (columns, label, drawstyle) in zip(axes, panels, strict=False):
        for name, colour in style.colours(list(columns)).items():
            panel.plot(
                plan.times, columns[name], color=colour, linewidth=2, drawstyle=drawstyle,
                label=style.plain(name),
            )  # fmt: skip
        last = panel is axes[-1]
        style.dress(panel, style.time_label(plan.time_unit) if last else "", label)
        style.legend(panel, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
        panel.set_xlim(plan.times[0], plan.times[-1])
    if len(axes) == 3:
        style.count_ticks(axes[1])
    figure = style.figure_of(axes[0])
    if ax is None:
        title = "Optimal plan" if plan.converged else "Best plan found (not converged)"
        axes[0].set_title(f"{title}: cost {plan.cost:,.6g}", fontsize=style.TITLE_SIZE, loc="left")
        figure.align_ylabels(axes)
    return figure
