"""The CPU time of a supervised ensemble under each source of noise, as a ratio to the plain one."""

import argparse
import sys
import time

import stochepi as se

LIMIT = 2.0  # for observation noise
OBSERVATIONS = {
    "reporting 20%": se.Observation(reporting=0.2),
    "overdispersion 0.1": se.Observation(reporting=0.2, overdispersion=0.1),
    "Gaussian error": se.Observation(sd=10),
    "reporting, error, delay, S hidden": se.Observation(reporting=0.2, sd=3, delay=1, hidden=["S"]),
}


def seconds(scenario: se.Scenario) -> float:
    started = time.process_time()
    scenario.run(threads=1, progress=False)
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few runs, and no verdict")
    quick, worst = parser.parse_args().quick, 0.0
    for preset in ("paper", "sliding"):
        plain = se.catalog.sirc(preset=preset).replace(replicates=20 if quick else 1000, seed=1)
        supervisor = plain.controller
        variants = {"plain": plain}
        for label, observation in OBSERVATIONS.items():
            variants[label] = plain.replace(controller=supervisor.replace(observation=observation))
        wandering = {"beta": se.Fluctuation(sd=0.5, timescale=5)}
        variants["fluctuating beta"] = plain.replace(environment=wandering)
        variants["audit"] = plain.replace(controller=supervisor.replace(audit=True))
        # Taking turns, and the best of each, keeps compiling and other load out of the ratios.
        rounds = [{k: seconds(v) for k, v in variants.items()} for _ in range(2 if quick else 6)]
        best = {label: min(times[label] for times in rounds) for label in variants}
        print(f"Preset {preset!r}, N = 1,000, {plain.replicates:,} runs")
        for label, taken in best.items():
            print(f"  {label:36}{taken:7.3f} s{taken / best['plain']:7.2f}")
        worst = max(worst, *(best[label] / best["plain"] for label in OBSERVATIONS))
    if worst > LIMIT and not quick:
        sys.exit(
            f"Observation noise takes {worst:.2f} times as long, against a limit of {LIMIT:g}."
        )


if __name__ == "__main__":
    main()
