"""Time and peak memory of the main job with keep="summary", up to a million replicates."""

import argparse
import subprocess
import sys
import time

import psutil

import stochepi as se

MEMORY_LIMIT = 1e9
LINEARITY_LIMIT = 1.3  # the largest run's time per replicate, over that of a run a tenth its size


def peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def measure(replicates: int) -> None:
    scenario = se.catalog.sirc().replace(seed=1)
    scenario.replace(replicates=64).run(keep="summary", progress=False)  # loads the kernels
    started, clock = time.process_time(), time.perf_counter()
    result = scenario.replace(replicates=replicates).run(keep="summary", progress=False)
    result.summary()
    assert result.overview()["count"].max() == replicates
    print(time.process_time() - started, time.perf_counter() - clock, peak_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few runs, and no verdict")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    print(f"{'replicates':>10}{'CPU s':>9}{'wall s':>9}{'CPU us each':>13}{'peak MB':>9}")
    paces = []
    for replicates in (200, 2000) if options.quick else (100_000, 1_000_000):
        # A process for each, since a process's peak memory never falls.
        command = [sys.executable, __file__, "--measure", str(replicates)]
        cpu, wall, peak = map(float, subprocess.check_output(command).split())
        paces.append(1e6 * cpu / replicates)
        print(f"{replicates:10,}{cpu:9.1f}{wall:9.1f}{paces[-1]:13.0f}{peak / 1e6:9.0f}")
    if not options.quick and (peak > MEMORY_LIMIT or paces[-1] > LINEARITY_LIMIT * paces[0]):
        sys.exit("The largest run needs over 1 GB, or the time is not linear in the replicates.")


if __name__ == "__main__":
    main()
