"""Spreading an ensemble's batches over threads. No choice made here changes the result."""

from __future__ import annotations

import os
import threading
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import closing
from typing import TYPE_CHECKING, Any

import stochepi._checks as checks
from stochepi._checks import Floats
from stochepi.progress import progress_bar
from stochepi.results.result import Result
from stochepi.results.tables import assemble
from stochepi.simulation import Logs, Simulation

if TYPE_CHECKING:
    from stochepi.scenario import Scenario


def run_ensemble(
    scenario: Scenario, *, threads: int | None, executor: Any, progress: bool | None
) -> Result:
    simulation, count = Simulation(scenario), scenario.replicates
    if threads is None:
        # Users' processes need not be safe to run on several threads.
        threads = 1 if scenario.processes else cores()
    threads = checks.whole("threads", threads)
    values = simulation.allocate(count)
    batches = split(range(count), simulation.batch_size, threads)
    with closing(progress_bar(count, progress)) as bar:
        logs = _on_threads(simulation, batches, values, threads, bar)
    return Result(scenario, assemble(simulation, range(count), values, logs))


def cores() -> int:
    """The cores that this process may use, which on a cluster node is not all of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split(replicates: range, largest: int, workers: int) -> list[range]:
    """Cut into near-equal batches, as many for each worker, of at most `largest`."""
    total = len(replicates)
    count = min(total, workers * -(-total // (largest * workers)))
    return [replicates[total * k // count : total * (k + 1) // count] for k in range(count)]


def _on_threads(
    simulation: Simulation, batches: list[range], values: Floats, threads: int, bar: Any
) -> Logs:
    start, end = simulation.scenario.times[[0, -1]]
    done, cancelled, inline = (
        [0.0] * len(batches),
        threading.Event(),
        min(threads, len(batches)) == 1,
    )

    def show() -> None:
        bar.update(max(int(sum(done)) - bar.n, 0))

    def run(index: int) -> Logs:
        batch = batches[index]

        def tick(time: float) -> None:
            if cancelled.is_set():
                raise CancelledError
            done[index] = len(batch) * min((time - start) / (end - start), 1)
            if inline:
                show()

        logs = simulation.run(batch, values, batch.start - batches[0].start, tick)
        tick(end)
        return logs

    if inline:
        parts = [run(index) for index in range(len(batches))]
    else:
        pool = ThreadPoolExecutor(threads)
        try:
            futures = [pool.submit(run, index) for index in range(len(batches))]
            pending = set(futures)
            while pending:
                finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                show()
            parts = [future.result() for future in futures]
        finally:
            # Not waiting keeps Ctrl-C prompt while a thread is compiling.
            cancelled.set()
            pool.shutdown(wait=False, cancel_futures=True)
    logs = Logs()
    for part in parts:
        logs.extend(part)
    return logs
