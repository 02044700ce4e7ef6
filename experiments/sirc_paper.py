"""Redraw Figures 1 to 10 and the efforts of De la Sen et al., Appl. Sci. 10 (2020) 7183."""

import numpy as np
from paper_panels import (
    Pair,
    Quantity,
    Row,
    Studio,
    gain,
    gains,
    mean_and_error,
    on_grid,
    options,
    populations,
    share,
)

import stochepi as se
from stochepi.catalog import sirc, sirc_constant, sirc_moving, sirc_search, sirc_tandem

CONTROLS = {"vaccination": ("kV", "S"), "treatment": ("kT", "I")}
PRINTED_EFFORTS = {"Algorithm 1": (0.60, 0.40), "one step": (0.57, 0.41)}


def doses(control: str) -> Quantity:
    name, source = CONTROLS[control]
    return lambda result: gain(name)(result) * share(source)(result)


def believed_beta(result: se.Result) -> np.ndarray:
    picks = result.decisions.pivot(index="time", columns="replicate", values="beta")
    return picks.reindex(result.times, method="ffill").to_numpy().T


def compared(runs: dict[str, Pair], ylabel: str, quantity: Quantity) -> Row:
    return Row(ylabel, {label: (pair, quantity) for label, pair in runs.items()})


def controls(runs: dict[str, Pair]) -> list[Row]:
    return [compared(runs, f"{name.title()} / N per day", doses(name)) for name in CONTROLS]


def algorithm_1(studio: Studio, loss: str) -> None:
    free = studio.run(sirc_constant())
    studio.figure(1, "Without control the infection stays", populations(free))
    runs = {
        "Algorithm 1": studio.run(sirc(loss=loss)),
        "one step": studio.run(sirc(loss=loss, one_step=True)),
    }
    full, stepwise = runs.values()
    constants = [
        populations(studio.run(sirc_constant(kV=k, kT=k)), f"constant kV = kT = {k}")
        for k in (0.01, 0.035)
    ]
    supervised = [populations(full, "supervised"), *gains(full, "kV", "kT")]
    studio.figure(2, f"Algorithm 1 ({loss} loss) against constant gains", *supervised, *constants)
    weighted = {f"λ = {w:g}": studio.run(sirc(loss=loss, weight=w)) for w in np.linspace(0, 1, 5)}
    rows = [compared(weighted, f"{name} / N", share(name)) for name in "SIR"]
    studio.figure(3, f"The weight λ on I in the {loss} loss (equal curves hide each other)", *rows)
    rows = [populations(stepwise), *gains(stepwise, "kV", "kT")]
    studio.figure(4, "Algorithm 1, one step at a time", *rows)
    studio.figure(5, "The controls of Algorithm 1 and of its one-step variant", *controls(runs))

    table = []
    for label, pair in runs.items():
        for control, printed in zip(CONTROLS, PRINTED_EFFORTS[label], strict=True):
            ode, noisy = (on_grid(run, "flows", control)[:, -1] / studio.population for run in pair)
            mean, error = mean_and_error(noisy)
            values = {"printed": printed, "ode": ode.item(), "mean": mean, "error": error}
            table.append({"scheme": label, "effort": control, **values})
    studio.table("efforts", table)


def seasonal_algorithms(studio: Studio, loss: str) -> None:
    free = studio.run(sirc_constant(seasonal=True))
    studio.figure(6, "Seasonal transmission without control", populations(free))
    schemes = {"Algorithm 2": sirc_tandem, "Algorithm 3": sirc_moving, "Algorithm 4": sirc_search}
    runs = {label: studio.run(scheme(loss=loss)) for label, scheme in schemes.items()}
    for number, (label, pair) in enumerate(runs.items(), 7):
        rows = [populations(pair), *gains(pair, "kV", "kT")]
        if "beta" in pair.ode.decisions:
            rows.append(Row("chosen beta", {"": (pair, believed_beta)}, steps=True))
        studio.figure(number, f"Seasonal transmission under {label} ({loss} loss)", *rows)
    infectious = compared(runs, "I / N", share("I"))
    studio.figure(10, "Algorithms 2 to 4 compared", *controls(runs), infectious)


def main() -> None:
    parser = options(__doc__, "sirc", population=1000)
    parser.add_argument("--loss", choices=["entropy", "linear"], default="entropy")
    arguments = parser.parse_args()
    studio = Studio.of(arguments, replicates=1000)
    algorithm_1(studio, arguments.loss)
    seasonal_algorithms(studio, arguments.loss)
    print(f"Wrote the figures and the table to {studio.out}")


if __name__ == "__main__":
    main()
