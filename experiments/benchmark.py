"""Time stochepi and its peers in one run, and print the table of docs/performance.md.

    pip install ".[benchmark]"
    python experiments/benchmark.py [--avx2] [--quick] [GROUP ...]

Run it on an idle machine. Costs per core are CPU time; threads and waits are wall time.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from benchmarking import peers, workloads
from benchmarking.plain_loop import plain_loop
from benchmarking.timing import alternating, disagreement, in_turns, measure, ours, timed

import stochepi as se

EXACT = {"rebop": peers.rebop, "libRoadRunner": peers.roadrunner, "GillesPy2": peers.gillespy2}
MAX_GAP = 5  # standard errors, over some hundreds of comparisons
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2,+popcnt"}
failures = []


def row(work, detail, figure, goal, *, most=False, unit="x"):
    met = figure <= goal if most else figure >= goal
    wanted = f"{'at most' if most else 'at least'} {goal:g}{unit}"
    print(f"| {work} | {detail} | {figure:.3g}{unit} | {wanted}{'' if met else ': MISSED'} |")
    sys.stdout.flush()


def race(work, scenario, rivals, goal, seconds, replicates=None, checked=True):
    own = measure(ours, scenario, seconds, replicates, least=32)
    others = {
        name: measure(build, scenario, seconds, 1 if replicates == 1 else None)
        for name, build in rivals.items()
    }
    reference = own if len(own.paths) > 1 else measure(ours, scenario, seconds, 64)
    parts = [f"stochepi {1e3 * own.each:.3g} ms (set-up {own.setup:.1f} s)"]
    for name, other in others.items():
        gap = disagreement(reference, other)
        parts.append(f"{name} {1e3 * other.each:.3g} ms ({other.setup:.1f} s; gap {gap:.1f} SE)")
        if checked and gap > MAX_GAP:
            failures.append(f"{work}: the means of {name} differ by {gap:.1f} standard errors")
    row(work, "; ".join(parts), min(other.each for other in others.values()) / own.each, goal)
    return own


def exact(seconds):
    for population, goal in ((100, 10), (10_000, 10), (1_000_000, 8)):
        race(f"SI(RC), N = {population:,}", workloads.sirc(population), EXACT, goal, seconds)


def models(seconds):
    race("SEIR, N = 100,000", workloads.seir(), EXACT, 8, seconds)
    race("SEIADR, N = 1,000,000", workloads.seiadr(), EXACT, 8, seconds)
    race("hospital, N = 100,000", workloads.hospital(), EXACT, 8, seconds)
    own = race("20 towns, 100 transitions", workloads.towns(), {"rebop": peers.rebop}, 1, seconds)
    row("20 towns", "compiling, with an empty cache", own.setup, 30, most=True, unit=" s")


def single(seconds):
    scenario = workloads.sirc(1_000_000)
    race("one replicate, N = 1,000,000", scenario, {"rebop": peers.rebop}, 1.5, seconds, 1)


def seasonal(seconds):
    scenarios = [workloads.sirc(10_000, beta=beta) for beta in (2.5, workloads.SEASONAL)]
    ends = [one.replace(replicates=2000).run().flows.query("time == 40") for one in scenarios]
    events = [flows.iloc[:, 2:].to_numpy().sum() for flows in ends]
    steady, waving = 1e9 * alternating([partial(ours(one), 2000) for one in scenarios]) / events
    detail = f"{waving:.2f} ns an event, against {steady:.2f} at a constant rate"
    row("seasonal rate, N = 10,000", detail, waving / steady, 3, most=True)


def tau(seconds):
    # The peer's first-order leaps are biased, so its gap is reported and not checked.
    scenario, rivals = workloads.sirc(1e6).replace(method="tau"), {"GillesPy2": peers.gillespy2_tau}
    race("tau-leaping, N = 1,000,000", scenario, rivals, 100, seconds, checked=False)


def supervised(seconds):
    rivals = {"SimPy, Python and SciPy": plain_loop}
    race("10,000 supervised replicates", workloads.supervised(), rivals, 200, seconds, 10_000)


def threads(seconds):
    for work, scenario, count in (
        ("exact, N = 10,000", workloads.sirc(10_000), 8000),
        ("supervised", workloads.supervised(), 10_000),
    ):
        # Best times would favour one thread, which needs only one core to be undisturbed.
        works = [partial(ours(scenario, n), count) for n in (1, 2)]
        one, two = in_turns(works, time.perf_counter, repeats=9).T
        least, median, most = np.quantile(one / two, [0, 0.5, 1])
        detail = f"median of nine pairs, which range from {least:.2f} to {most:.2f}"
        row(f"two threads: {work}", detail, median, 1.8)


def scaling(seconds):
    larger = {
        "replicates": partial(ours(workloads.supervised()), 20_000),
        "candidates": partial(ours(workloads.supervised(copies=10)), 2000),
        "horizon": partial(ours(workloads.supervised(until=400)), 2000),
    }
    works = [partial(ours(workloads.supervised()), 2000), *larger.values()]
    base, *costs = alternating(works, repeats=3)
    for work, cost in zip(larger, costs, strict=True):
        detail = f"{cost:.2f} s, against {base:.2f} s"
        row(f"ten times the {work}", detail, cost / base, 11, most=True)


def accuracy(seconds):
    """Tau at its default against the linear-noise approximation, which is exact as N grows."""
    for population in (10**5, 10**6, 10**7, 10**10):
        scenario = workloads.sirc(population).replace(method="tau", replicates=4000)
        found = scenario.run().summary()
        theory = se.theory.linear_noise(scenario.model, scenario.initial, scenario.times).summary()
        both = found.merge(theory, on=["time", "compartment"], suffixes=("", "_theory"))
        both = both.query("time > 0 and mean_theory > 100")
        drift = ((both["mean"] - both.mean_theory) / both.sd_theory).abs().max()
        spread = 100 * (both.sd / both.sd_theory - 1).abs().max()
        row(f"tau, N = {population:,}", "worst mean", drift, 0.25, most=True, unit=" sd")
        row(f"tau, N = {population:,}", "worst spread", spread, 10, most=True, unit="%")


def waits(seconds):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"STOCHEPI_CACHE_DIR": str(Path(folder, "cache"))}

        def wait(*arguments):
            command = [sys.executable, *arguments]
            options = {"cwd": folder, "env": environment, "stdout": subprocess.DEVNULL}
            return timed(lambda: subprocess.check_call(command, **options), time.perf_counter)[0]

        run = ("-m", "stochepi", "run", "sirc")
        row("`stochepi run sirc`", "with an empty cache", wait(*run), 15, most=True, unit=" s")
        for work, arguments, goal in (
            ("`stochepi run sirc`", run, 4),
            ("the same at another population", (*run, "--population", "2000"), 4),
            ("`stochepi --help`", ("-m", "stochepi", "--help"), 0.3),
            ("`import stochepi`", ("-c", "import stochepi"), 1),
        ):
            best = min(wait(*arguments) for _ in range(3))
            row(work, "best of three", best, goal, most=True, unit=" s")
        loading = min(wait("-c", "from stochepi import simulate") for _ in range(3))
        print(f"| first use of a name | loads NumPy, Numba and pandas | {loading:.2g} s | |")


GROUPS = {
    group.__name__: group
    for group in (
        exact,
        models,
        single,
        seasonal,
        tau,
        supervised,
        threads,
        scaling,
        waits,
        accuracy,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--avx2", action="store_true", help="limit our kernels to AVX2")
    parser.add_argument("--quick", action="store_true", help="shorter, rougher timings")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
    if options.avx2 and "NUMBA_CPU_NAME" not in os.environ:  # Numba reads it on import
        sys.exit(subprocess.call([sys.executable, *sys.argv], env=os.environ | AVX2))
    print(f"{platform.platform()}, Python {platform.python_version()}, AVX2 only: {options.avx2}\n")
    print("| work | per replicate | measured | goal |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as cache:  # so that set-up times include compiling
        os.environ["STOCHEPI_CACHE_DIR"] = cache
        for name in options.groups or GROUPS:
            GROUPS[name](0.3 if options.quick else 1.5)
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
