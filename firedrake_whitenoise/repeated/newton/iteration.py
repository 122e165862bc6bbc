"""Newton's method, with tests of convergence that do not depend on the units.

A small residual proves little: a penalty, a poor start or one equation in large units can make up all of
the first one. The correction -J⁻¹F estimates the error in u itself, so it decides, component by component.
See Deuflhard, Newton Methods for Nonlinear Problems (2004), for this view and for its line search.
"""

import math

import numpy as np
from firedrake import ConvergenceError, PETSc

from .options import LINE_SEARCHES, NewtonOptions
from .residual import Iterate, NonlinearProblem

#: A Jacobian is kept while each step shrinks the residual and the correction by at least this factor.
CONTRACTION = 0.2
#: That takes more steps, though cheaper ones, so it needs this many left of snes_max_it.
SPARE_STEPS = 25
#: Full steps are given up after this many in a row have brought neither the residual nor the correction
#: to a new low. A few must be allowed: a beam that starts to bend is first stretched.
PATIENCE = 5
#: A line search halves the step at most this often.
HALVINGS = 40
#: A component that vanishes has no relative error. Its size counts as at least this fraction of the terms
#: that cancelled in it, so that the default tolerance is 1e-13 of those, well above their rounding.
VANISHING = 1e-5
#: A correction is negligible if F is linear, to within LINEARITY, over this many times its length.
FAR, LINEARITY = 1e8, 1e-2


def solve(problem: NonlinearProblem, start: np.ndarray, boundary: np.ndarray, options: NewtonOptions) -> int:
    """Leave the solution in u and return the number of steps, or raise ConvergenceError.

    New boundary values are first spread inwards by the linearised equation. Set on the boundary alone, as
    the last attempts do, they make a layer of steep gradients or inverted cells.
    """
    moved = start.copy()
    moved[problem.fixed] = boundary
    searches = [options.linesearch_type] if options.linesearch_type else LINE_SEARCHES
    failures: dict[str, ConvergenceError] = {}
    steps = 0
    for origin in [start, None] if problem.sizes(moved - start).any() else [None]:
        for search in searches:
            attempt = Attempt(problem, options, search)
            try:
                reason = attempt.run(moved, origin)
            except ConvergenceError as error:
                failures[search], steps = error, steps + attempt.steps
                attempt.report(options.converged_reason, f"Nonlinear solve failed with {search}: {error}")
                if attempt.has_direction:
                    continue
                break  # No line search can help.
            steps += attempt.steps
            attempt.report(options.converged_reason, f"Nonlinear solve converged due to {reason} iterations {steps}")
            return steps
    causes = "".join(f"\n  With the line search {search}: {error}" for search, error in failures.items())
    raise ConvergenceError(
        f"Newton's method did not converge, and u has its starting values again.{causes}\n"
        "Check that the problem has a solution. Then start nearer to it, or apply the load in steps with "
        "solve(ramp=...)."
    )


class Attempt:
    """One run of Newton's method from the start, with one line search. Every call is collective."""

    def __init__(self, problem: NonlinearProblem, options: NewtonOptions, search: str) -> None:
        self._problem, self._options, self._search = problem, options, search
        self.steps, self.has_direction = 0, False
        self._lowest, self._steps_since_low = np.full(2, math.inf), 0

    def report(self, wanted: bool, text: str) -> None:
        """Print on the first rank."""
        if wanted:
            PETSc.Sys.Print(f"  {text}", comm=self._problem.comm)

    def run(self, start: np.ndarray, origin: np.ndarray | None) -> str:
        """Return PETSc's name for the test that was met. With an ``origin``, linearise there first."""
        problem, options = self._problem, self._options
        now = problem.at(start) if origin is None else problem.linearised(origin, start)
        self._first_norm, self._first_sizes = now.norm, problem.sizes(start)
        self._floor = np.zeros_like(self._first_sizes)
        self._monitor(now)
        if origin is not None:
            problem.jacobian.assemble()
            step = problem.correction(now)
            self._count_step(now)
            self._first_sizes = np.maximum(self._first_sizes, problem.sizes(origin))
            now = problem.at(start + step)
            self._monitor(now)
        before, last_change = math.inf, None
        while now.norm > options.atol:
            problem.jacobian.assemble()
            step = problem.correction(now)
            self.has_direction = True
            change = problem.sizes(step)
            self._sizes = np.maximum(problem.sizes(now.x), problem.sizes(now.x + step))
            error = self._relative(change)
            last_error = 0.0 if last_change is None else self._relative(last_change)
            stalls = now.norm > before / 2 and error > last_error / 2
            if stalls or self._search != "basic":
                self._find_floor(now.x + step)
            if reason := self._converged(now, change, last_change) or stalls and self._rounding(now, step):
                problem.move_to(now.x + step)
                return reason
            self._check_progress(now, error)
            self._count_step(now)
            before, last_change = now.norm, change
            trial, is_full = self._line_search(now, step, change)
            if trial is None:
                if reason := self._rounding(now, step):
                    problem.move_to(now.x + step)
                    return reason
                raise ConvergenceError(
                    f"DIVERGED_LINE_SEARCH: no part of step {self.steps} improves on the residual {now.norm:.3g}."
                )
            self._monitor(now := trial)
            if is_full and options.lag_jacobian is None:
                now, done = self._keep_jacobian(now, before, change)
                if done:
                    return "CONVERGED_FNORM_RELATIVE"
        return "CONVERGED_FNORM_ABS"

    def _keep_jacobian(self, now: Iterate, before: float, last_change: np.ndarray) -> tuple[Iterate, bool]:
        """Step with the old Jacobian while that converges quickly. Return the end, and whether it is final."""
        problem, options = self._problem, self._options
        is_proven = False  # An old Jacobian can be far too stiff. Its corrections count once one has worked.
        while options.atol < now.norm <= CONTRACTION * before and self.steps + SPARE_STEPS < options.max_it:
            step = problem.correction(now)
            change, x = problem.sizes(step), now.x + step
            self._sizes = problem.sizes(x)
            if not self._relative(change) <= CONTRACTION * self._relative(last_change):
                break
            if is_proven and self._meets_rtol(now, change):
                problem.move_to(x)
                return now, True
            if not (trial := problem.at(x)).norm < now.norm:
                problem.move_to(now.x)
                break
            self.steps += 1
            before, last_change, is_proven, now = now.norm, change, True, trial
            self._monitor(now)
        return now, False

    def _line_search(self, now: Iterate, step: np.ndarray, change: np.ndarray) -> tuple[Iterate | None, bool]:
        """Return the next iterate, or None if there is no better one, and whether the step is a full one."""
        problem, error = self._problem, self._relative(change)
        if self._search == "basic" or error <= self._options.stol:
            return problem.at(now.x + step), True
        for halvings in range(HALVINGS):
            length = 0.5**halvings
            trial, decrease = problem.at(now.x + length * step), 1 - 1e-4 * length
            if self._search == "bt":
                is_better = trial.norm < decrease * now.norm
            else:
                is_better = self._relative(problem.sizes(self._correction_if_any(trial))) < decrease * error
            if is_better:
                return trial, not halvings
        return None, False

    def _correction_if_any(self, trial: Iterate) -> np.ndarray:
        """Return the correction, or infinity at a point so wild that it has none."""
        try:
            if trial.norm < math.inf:
                return self._problem.correction(trial)
        except ConvergenceError:
            pass
        return np.full_like(trial.x, math.inf)

    def _relative(self, change: np.ndarray, least: np.ndarray | float = 0.0) -> float:
        """Return the largest ratio of a component's change to its size."""
        sizes = np.maximum(np.maximum(self._sizes, self._floor), least)
        return float((change / np.maximum(sizes, np.finfo(float).tiny)).max())

    def _meets_rtol(self, now: Iterate, change: np.ndarray) -> bool:
        rtol = self._options.rtol
        if now.norm > rtol * self._first_norm:
            return False
        return self._relative(change, VANISHING * self._first_sizes) <= max(rtol, self._options.stol)

    def _converged(self, now: Iterate, change: np.ndarray, last_change: np.ndarray | None) -> str | None:
        if self._meets_rtol(now, change):
            return "CONVERGED_FNORM_RELATIVE"
        # Near a singularity of F, such as a power law's at rest, the steps are tiny but grow.
        limit = 0.0 if last_change is None else min(self._options.stol, self._relative(last_change))
        if self.steps == self._options.max_it:
            limit = self._options.stol
        return "CONVERGED_SNORM_RELATIVE" if self._relative(change) <= limit else None

    def _find_floor(self, x: np.ndarray) -> None:
        """Find the size that each component would have if the terms of the equations did not cancel.

        A pressure that should be zero is left with the rounding errors of the velocity's terms.
        """
        problem = self._problem
        if len(self._floor) > 1:
            signs = np.random.default_rng(problem.comm.rank).uniform(-1, 1, (2, len(x)))
            terms = signs[0] * problem.jacobian.multiply(signs[1] * x)
            floor = VANISHING * problem.sizes(self._correction_if_any(Iterate(x, terms, 0.0)))
            # If it exceeds every component, the Jacobian is nearly singular.
            self._floor = floor if (floor < self._sizes).any() else np.zeros_like(floor)

    def _rounding(self, now: Iterate, step: np.ndarray) -> str | None:
        """Return a reason to stop if the residual is nothing but rounding error, however small u is.

        At rest, a stress that is computed from I + grad(u) is such a residual. Far along the step, F must
        still be what the Jacobian predicts. Yet there, as here, it must fail to follow the step itself.
        """
        problem = self._problem
        size, x = self._relative(problem.sizes(step)), now.x + FAR * step

        def mismatch(first: Iterate, second: Iterate, steps: float) -> float:
            slope = Iterate(x, (first.residual - second.residual) / steps, second.norm)
            return self._relative(problem.sizes(self._correction_if_any(slope) + step))

        far = problem.at(x)
        is_linear = mismatch(now, far, FAR) < LINEARITY * size
        is_rounding = is_linear and mismatch(far, problem.at(x + step), 1) > 10 * LINEARITY * size
        return "CONVERGED_SNORM_RELATIVE" if is_rounding else None

    def _check_progress(self, now: Iterate, error: float) -> None:
        """Give up full steps that wander, if a line search is still to come."""
        if self._search == "basic" and self._options.linesearch_type is None:
            measures = np.array([now.norm, error])
            self._steps_since_low = 0 if (measures < 0.9 * self._lowest).any() else self._steps_since_low + 1
            self._lowest = np.minimum(self._lowest, measures)
            if self._steps_since_low == PATIENCE:
                raise ConvergenceError(f"DIVERGED_DTOL: the residual is {now.norm:.3g} after {self.steps} steps.")

    def _count_step(self, now: Iterate) -> None:
        if self.steps == self._options.max_it:
            raise ConvergenceError(
                f"DIVERGED_MAX_IT: {self.steps} steps took the residual from {self._first_norm:.3g} to {now.norm:.3g}."
            )
        self.steps += 1

    def _monitor(self, now: Iterate) -> None:
        self.report(self._options.monitor, f"{self.steps} SNES Function norm {now.norm:.12e}")
        if now.norm == math.inf:
            where = f"after step {self.steps}" if self.steps else "at the start. Check u and the coefficients"
            raise ConvergenceError(f"DIVERGED_FNORM_NAN: the residual holds NaN or infinity {where}.")
