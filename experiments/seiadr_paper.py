"""Redraw Figures 3 to 12 and Table 1 of De la Sen et al., Adv. Differ. Equ. 2018:390."""

from paper_panels import Row, Studio, cost, gains, mean_and_error, options, populations

import stochepi as se
from stochepi.catalog import get, seiadr

# The paper gives no weights for Example 5.1. Removal alone comes nearest to its mean gains.
WEIGHTS = {"removal": {"CDrho": 1}, "equal": None}
PRINTED = {
    11: (3.25, 13.86),
    13: (3.04, 13.50),
    15: (2.87, 12.92),
    17: (2.73, 12.26),
    19: (2.67, 11.53),
    21: (2.65, 11.08),
    23: (2.61, 10.02),
}


def example(studio: Studio, number: int, title: str, scenario: se.Scenario) -> None:
    """One figure of the dynamics and gains, and the next of the costs."""
    pair = studio.run(scenario)
    held = pair.at_mean_gains()
    studio.figure(
        number, title, populations(pair, log=True), *gains(pair, *pair.ode.gains.columns[2:])
    )
    baseline = dict(zip(pair, held, strict=True))
    costs = Row("Cost so far", {"supervised": (pair, cost), "mean gains": (held, cost)})
    saving = Row("Saved by supervision", {"": (pair, lambda run: cost(baseline[run]) - cost(run))})
    studio.figure(number + 1, f"{title}: cost against constant gains", costs, saving)


def table_1(studio: Studio, weights: dict[str, int] | None) -> None:
    rows = []
    for residence, printed in PRINTED.items():
        pair = studio.run(seiadr(weights=weights, residence=residence))
        runs = {"supervised": pair, "mean gains": pair.at_mean_gains()}
        for (label, (ode, noisy)), value in zip(runs.items(), printed, strict=True):
            mean, error = mean_and_error(cost(noisy)[:, -1])
            costs = {"printed": value, "ode": cost(ode)[0, -1], "mean": mean, "error": error}
            rows.append({"residence": residence, "control": label, **costs})
    studio.table("table_1", rows)


def main() -> None:
    parser = options(__doc__, "seiadr", population=100_000)
    parser.add_argument("--weights", choices=list(WEIGHTS), default="removal")
    arguments = parser.parse_args()
    studio, weights = Studio.of(arguments, replicates=400), WEIGHTS[arguments.weights]
    for number, names in ((3, ["rho"]), (5, ["rho", "KV"]), (7, ["rho", "KV", "Kxi"])):
        title = f"Example 5.1, {', '.join(names)} supervised, {arguments.weights} weights"
        example(studio, number, title, seiadr(gains=names, weights=weights))
    example(studio, 9, "Example 5.2, a fixed list", get("seiadr-list"))
    example(studio, 11, "Example 5.3, a converging list", get("seiadr-converging"))
    table_1(studio, weights)
    print(f"Wrote the figures and the table to {studio.out}")


if __name__ == "__main__":
    main()
