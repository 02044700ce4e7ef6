"""What noise does to three supervisors, and which remedies help. See docs/noise-study.md."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import noise_figures as figures
import numpy as np
import pandas as pd

import stochepi as se
from stochepi.results.estimates import estimates

SEED = 1
LARGEST_EXACT = 1_000_000
MEASURES = ["same_schedule", "time_agreed", "switches", "reversals", "extinct"]


@dataclass(frozen=True)
class Case:
    """A supervised scenario, the reporting rate at which remedies are tried, and the sweeps."""

    name: str
    title: str
    scenario: se.Scenario
    reporting: float
    sweeps: dict[str, list[float]]

    def run(self, reporting: float = 1.0, **settings: Any) -> se.Result:
        seen = se.Observation(reporting=reporting) if reporting < 1 else None
        supervisor = self.scenario.controller.replace(observation=seen, **settings)
        return self.scenario.replace(controller=supervisor).run()

    def remedies(self) -> dict[str, dict[str, Any]]:
        doubt = se.Sampled(5, method="ode", perturb=True)
        return {
            "none": {},
            "hysteresis 0.2%": {"relative_hysteresis": 0.002},
            "hysteresis 1%": {"relative_hysteresis": 0.01},
            "dwell of 2 windows": {"dwell": 2 * self.scenario.controller.every},
            "smoothing 0.7": {"smoothing": 0.7},
            "confidence 0.95": {"evaluator": doubt, "confidence": 0.95},
            "look ahead": {"look": "ahead"},
        }


def prepared(scenario: se.Scenario, replicates: int) -> se.Scenario:
    times = np.linspace(0, scenario.times[-1], 81)
    return scenario.replace(times=times, replicates=replicates, seed=SEED)


def cases(quick: bool) -> list[Case]:
    def sweeps(populations: list[float], window: float) -> dict[str, list[float]]:
        full = {
            "population": populations,
            "reporting": [0.02, 0.05, 0.1, 0.2, 0.5, 1],
            "relative_hysteresis": [0, 0.002, 0.005, 0.01, 0.02],
            "dwell": [window * k for k in (1, 2, 3, 4)],
        }
        return {name: values[:2] if quick else values for name, values in full.items()}

    small = sweeps([100, 300, 1000, 3000, 10_000, 100_000], 2)
    large = sweeps([1e5, 1e6, 1e7, 1e8, 1e9], 17)
    priced, entropy = (
        prepared(se.catalog.sirc(preset="sliding", loss=loss), 10 if quick else 1000)
        for loss in ("priced", "entropy")
    )
    seiadr = prepared(se.catalog.get("seiadr-sems"), 4 if quick else 300)
    return [
        Case("priced", "SI(RC), priced loss", priced, 0.05, small),
        Case("entropy", "SI(RC), entropy loss", entropy, 0.05, small),
        Case("seiadr", "SEIADR, SEMS on three gains", seiadr, 0.1, large),
    ]


def judged(result: se.Result, design: se.Result, baseline: se.Result) -> pd.DataFrame:
    """Agreement with the schedule of `design`, and regret against `baseline` as a share of it."""
    table, theirs = result.measures(mean_field=design), baseline.measures()["loss"].to_numpy()
    kept = [name for name in (*MEASURES, "wrong_decisions") if name in table]
    return estimates(table[kept].assign(regret=(table["loss"] - theirs) / theirs.mean()), 0.95)


def swept(case: Case, plain: se.Result) -> Iterator[pd.DataFrame]:
    for size in case.sweeps["population"]:
        method = "gillespie" if size <= LARGEST_EXACT else "tau"
        result = case.scenario.with_population(size).replace(method=method).run()
        found = judged(result, result.mean_field, result.mean_field)
        yield found.assign(setting="population", value=size, reporting=1.0)
    for rate in case.sweeps["reporting"]:
        found = judged(case.run(rate), plain.mean_field, plain)
        yield found.assign(setting="reporting", value=rate, reporting=rate)
    for setting in ("relative_hysteresis", "dwell"):
        for value in case.sweeps[setting]:
            for rate in (1.0, case.reporting):
                found = judged(case.run(rate, **{setting: value}), plain.mean_field, plain)
                yield found.assign(setting=setting, value=value, reporting=rate)


def remedied(case: Case, plain: se.Result) -> Iterator[pd.DataFrame]:
    """Each remedy under scarce reports; `change` is the paired change of loss against none."""
    bare = case.run(case.reporting).measures()["loss"]
    for remedy, settings in case.remedies().items():
        result = case.run(case.reporting, audit=True, **settings)
        change = pd.DataFrame({"change": (result.measures()["loss"] - bare) / bare.mean()})
        found = [judged(result, plain.mean_field, plain), estimates(change, 0.95)]
        yield pd.concat(found).assign(remedy=remedy)


def on_a_border() -> se.Scenario:
    """The priced loss with on-off gains, at the price where a noise-free decision is a tie."""

    def priced(price: float) -> se.Scenario:
        return se.catalog.sirc(preset="sliding", loss="priced", gains=[0, 0.1], price=price)

    def schedule(price: float) -> list[int]:
        return (
            priced(price).replace(method="ode", replicates=1).run().decisions["candidate"].tolist()
        )

    low, high, first = 0.5, 0.6, schedule(0.5)
    while high - low > 1e-7:
        middle = (low + high) / 2
        low, high = (middle, high) if schedule(middle) == first else (low, middle)
    print(f"A decision is tied at the price {low:.6f}")
    return priced(low)


def convergences(quick: bool) -> dict[str, se.Convergence]:
    constant, sizes = se.catalog.get("sirc-constant"), [1e2, 1e3, 1e4, 1e5, 1e6]
    scenarios = {
        "constant gains": (constant, sizes),
        "supervised, priced loss": (se.catalog.get("sirc-priced"), sizes),
        "on a decision border": (on_a_border(), sizes),
        "from one case": (constant.replace(initial={"S": "N - 1", "I": 1}), sizes),
        "SEIADR": (se.catalog.get("seiadr-sems").replace(method="tau"), [1e6, 1e7, 1e8, 1e9]),
    }
    return {
        label: se.convergence(
            prepared(scenario, 4 if quick else 200), sizes[: 2 if quick else None]
        )
        for label, (scenario, sizes) in scenarios.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few runs, to see that it works")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output" / "noise")
    arguments = parser.parse_args()
    out, remedies = arguments.out, {}
    out.mkdir(parents=True, exist_ok=True)
    for case in cases(arguments.quick):
        plain = case.run()
        sweeps, regret = pd.concat(swept(case, plain)), plain.regret()
        remedies[case.title] = pd.concat(remedied(case, plain))
        for name, table in [
            ("sweeps", sweeps),
            ("remedies", remedies[case.title]),
            ("regret", regret),
        ]:
            table.to_csv(out / f"{case.name}-{name}.csv", index=False)
        means = remedies[case.title].pivot_table("mean", "remedy", "measure", sort=False)
        print(f"{case.title}\n{regret.to_string(index=False)}\n{means.round(3).to_string()}\n")
        title = f"{case.title}: means of {case.scenario.replicates:,} runs, with 95% intervals"
        figures.save(figures.sweeps(sweeps, title), out / f"noise-{case.name}.png")
        if case.name == "entropy":
            figures.save(figures.borders(case.run(case.reporting)), out / "noise-borders.png")
    figures.save(figures.remedies(remedies), out / "noise-remedies.png")
    found = convergences(arguments.quick)
    for label, one in found.items():
        print(f"{label}\n{one}\n")
    tables = [one.table.assign(case=label, slope=one.slope) for label, one in found.items()]
    pd.concat(tables).to_csv(out / "convergence.csv", index=False)
    figures.save(figures.convergence(found), out / "noise-convergence.png")
    print(f"Wrote the tables and figures to {out}")


if __name__ == "__main__":
    main()
