"""Minimising a course's cost within bounds, and saying honestly how well that went."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochepi._checks import Floats
from stochepi.control.adjoint import Course, Sweep
from stochepi.control.blas import one_blas_thread
from stochepi.errors import SimulationError

_MAX_STEPS = 60_000
_ROUND = 150  # iterations, after which the scaling and the step length are chosen afresh
_AIM = 0.1  # the share of the tolerance at which the search is content
_NEGLIGIBLE = 1e-9  # of the cost at the first start: an optimum of zero has no scale of its own


@dataclass(frozen=True, kw_only=True)
class PlanReport:
    """How the search for a plan ended.

    residual: the share of the cost that further changes could save, to first order.
    step_error: the relative change in the cost when the integration step is halved.
    iterations: those of the search that gave the plan.
    start_costs: the cost reached from each start. If they differ, there are local optima.
    """

    converged: bool
    message: str
    residual: float
    step_error: float
    iterations: int
    start_costs: tuple[float, ...]


@dataclass(frozen=True)
class Solution:
    controls: Floats
    sweep: Sweep
    convergence: PlanReport


class Descent:
    """L-BFGS-B from one state. Convergence is judged here, not by the solver's own flag."""

    def __init__(
        self,
        course: Course,
        state: Floats,
        bounds: Floats,
        tolerance: float,
        max_iterations: int,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.course, self.state, (self.low, self.high) = course, state, bounds.T
        self.tolerance, self.max_iterations, self.tick = tolerance, max_iterations, tick
        ranges = self.high - self.low
        self.ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)
        self.floor = math.inf

    def best_of(self, starts: Sequence[Floats]) -> Solution:
        found = [solution for start in starts if (solution := self.descend(start))]
        if not found:
            raise SimulationError(
                f"No plan can be made from time {self.course.edges[0]:g}: the cost or its gradient "
                "is not finite at any starting guess. Guard divisions, roots and logarithms, as in "
                '"I / N if N > 0 else 0"; narrow the bounds; or give a guess= that works.'
            )
        costs = tuple(solution.sweep.cost for solution in found)
        best = min(found, key=self._rank)
        return replace(best, convergence=replace(best.convergence, start_costs=costs))

    def _rank(self, solution: Solution) -> tuple[bool, float]:
        """An inaccurate cost is no evidence, and between equal ones convergence decides."""
        report, sweep = solution.convergence, solution.sweep
        doubt = 0 if report.converged else self.tolerance * sweep.size
        return report.step_error > 100 * self.tolerance, sweep.cost + doubt

    def descend(self, controls: Floats) -> Solution | None:
        iterations, substeps, rounds, stalled = 0, 1, 0, False
        while True:
            # A poor start may need shorter steps than the optimum does.
            sweep, substeps, error = self._resolved(controls, 1 if rounds < 3 else substeps)
            if not _finite(sweep):
                return None
            self.floor = min(self.floor, _NEGLIGIBLE * sweep.size) if not rounds else self.floor
            residual = self._residual(controls, sweep)
            content = residual <= self.tolerance * (1 if rounds else _AIM)
            if content or stalled or iterations >= self.max_iterations:
                break
            allowed = min(_ROUND, self.max_iterations - iterations)
            with one_blas_thread():
                controls, cost, used = self._minimise(controls, sweep, substeps, allowed)
            iterations, rounds = iterations + max(used, 1), rounds + 1
            stalled = cost >= sweep.cost - 1e-13 * sweep.size
        converged = residual <= self.tolerance and error <= self.tolerance
        report = PlanReport(
            converged=converged,
            message="Converged." if converged else self._trouble(residual, error, iterations),
            residual=residual,
            step_error=error,
            iterations=iterations,
            start_costs=(),
        )
        return Solution(controls, sweep, report)

    def _trouble(self, residual: float, error: float, iterations: int) -> str:
        if not error <= self.tolerance:
            return (
                f"The cost still changes by {error:.2g} of itself when the shortest step is "
                "halved: the model is stiff, or a rate jumps. Smooth it, or raise tolerance."
            )
        if iterations >= self.max_iterations:
            return (
                f"After {iterations} iterations the residual is {residual:.2g}, against a "
                f"tolerance of {self.tolerance:g}. Raise max_iterations, or use fewer pieces."
            )
        return (
            f"The search stalled at a residual of {residual:.2g}, against a tolerance of "
            f"{self.tolerance:g}. The cost may have a kink (min, max, abs, a compartment run "
            "empty) or no minimum. Smooth it, narrow the bounds, or raise tolerance."
        )

    def _resolved(self, controls: Floats, substeps: int) -> tuple[Sweep, int, float]:
        """Halve the step until that no longer matters; return the sweep, substeps and error."""
        sweep = self.course.sweep(self.state, controls, substeps)
        while True:
            finer = self.course.sweep(self.state, controls, 2 * substeps)
            error = math.inf
            if _finite(sweep) and _finite(finer):
                error = abs(finer.cost - sweep.cost) / max(finer.size, 1e-300)
            if error <= self.tolerance or 2 * substeps * len(self.course.moves.kinds) > _MAX_STEPS:
                return sweep, substeps, error
            sweep, substeps = finer, 2 * substeps

    def _reach(self, controls: Floats) -> Floats:
        """A large change in each control."""
        return np.clip(np.abs(controls).max(axis=0), self.ranges / 100, None)

    def _residual(self, controls: Floats, sweep: Sweep) -> float:
        room = np.where(sweep.gradient > 0, controls - self.low, self.high - controls)
        saving = float((np.abs(sweep.gradient) * np.minimum(room, self._reach(controls))).sum())
        return saving / max(sweep.size, self.floor, 1e-300)

    def _minimise(
        self, controls: Floats, first: Sweep, substeps: int, allowed: int
    ) -> tuple[Floats, float, int]:
        from scipy.optimize import Bounds, minimize

        # In these units the cost is near 1, and its curvature does not depend on the pieces.
        widths = np.diff(self.course.edges)
        reach = np.where(np.isfinite(self.high - self.low), self.ranges, self._reach(controls))
        units, size = reach / np.sqrt(widths / widths.sum())[:, None], max(first.size, 1e-100)
        best, lowest = controls, first

        def objective(scaled: Floats) -> tuple[float, Floats]:
            nonlocal best, lowest
            trial = np.clip(scaled.reshape(units.shape) * units, self.low, self.high)
            sweep = self.course.sweep(self.state, trial, substeps)
            if not _finite(sweep) or abs(sweep.cost) > 1e50 * size:
                return first.cost / size + 10, np.zeros(scaled.size)  # the line search turns back
            if sweep.cost <= lowest.cost:
                best, lowest = trial, sweep
            return sweep.cost / size, (sweep.gradient * units / size).ravel()

        def stop_if_done(intermediate_result: Any) -> None:
            self.tick()
            if self._residual(best, lowest) <= _AIM * self.tolerance:
                raise StopIteration

        found = minimize(
            objective,
            (controls / units).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((self.low / units).ravel(), (self.high / units).ravel()),
            callback=stop_if_done,
            options={"maxiter": allowed, "ftol": 1e-15, "gtol": 0},
        )
        for bound in (self.low, self.high):
            best = np.where(np.abs(best - bound) <= 1e-14 * self.ranges, bound, best)
        return best, lowest.cost, found.nit


def _finite(sweep: Sweep) -> bool:
    return sweep.size < 1e200 and bool((np.abs(sweep.gradient) < 1e200).all())
