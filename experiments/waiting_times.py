"""One supervisor under exponential and under realistic waiting times of equal mean."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import stochepi as se

# label -> the plant's gamma shape, and the shape that the supervisor assumes
PLANTS = {
    "Exponential times": {"shape": 1},
    "Gamma times, taken for exponential": {"shape": 6, "stages": 1},
    "Gamma times, known": {"shape": 6},
}
MEASURES = ["peak_infected", "peak_time_infected", "total_infection", "mean_u", "switches", "loss"]
COLOURS = ("#0072B2", "#D55E00", "#009E73")


def draw(results: dict[str, se.Result], path: Path) -> None:
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(8, 5.6), height_ratios=[2, 1], layout="constrained"
    )
    for (label, result), colour in zip(results.items(), COLOURS, strict=True):
        infected = result.states.eval("E + I").groupby(result.states["time"])
        quartiles = infected.quantile(0.25), infected.quantile(0.75)
        top.fill_between(result.times, *quartiles, color=colour, alpha=0.18, linewidth=0)
        top.plot(infected.mean(), color=colour, linewidth=2, label=label)
        effort = result.decisions.groupby("time")["u"].mean()
        bottom.stairs(
            effort, np.append(effort.index, result.times[-1]), baseline=None, color=colour, lw=2
        )
    top.set(ylabel="E + I: mean and middle half of runs", ylim=(0, None), xlim=(0, 100))
    top.legend(frameon=False)
    bottom.set(xlabel="Time (days)", ylabel="Mean distancing u")
    for ax in (top, bottom):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    population, replicates, frames = (200, 4, 4) if options.quick else (1000, 200, 60)

    results, tables = {}, []
    for label, shapes in PLANTS.items():
        scenario = se.catalog.waiting_times(population=population, **shapes)
        results[label] = scenario.replace(replicates=replicates, seed=1).run()
        figures = results[label].statistics().set_index("measure").loc[MEASURES]
        tables.append(figures.reset_index().assign(plant=label))
    table = pd.concat(tables)[["plant", "measure", "mean", "low", "high"]]
    table.to_csv(options.out / "waiting_times.csv", index=False)
    print(table.to_string(index=False, float_format="{:.4g}".format))
    draw(results, options.out / "waiting_times.png")
    small = se.catalog.waiting_times(population=400).replace(replicates=1, seed=1).run()
    small.people.animate(frames=frames).save(options.out / "agents.gif")


if __name__ == "__main__":
    main()
