"""Newton's method, which falls back on line searches, and keeps its Jacobian near the solution.

The line search "nleqerr" asks for a smaller correction in place of a smaller residual, as in Deuflhard's
natural monotonicity test.
"""

import math

import numpy as np
from firedrake import ConvergenceError, PETSc

from ...collective import on_all_ranks
from .convergence import ErrorControl
from .options import LINE_SEARCHES, NewtonOptions
from .residual import Iterate, NonlinearProblem, Sizes

#: A Jacobian is kept while each step shrinks the residual and the correction by at least this factor.
CONTRACTION = 0.2
#: That takes more steps, though cheaper ones, so it needs this many left of snes_max_it.
SPARE_STEPS = 25
#: Full steps are given up after this many in a row have brought neither the residual nor the correction
#: to a new low. A few must be allowed: a beam that starts to bend is first stretched.
PATIENCE = 5
#: A line search halves the step at most this often.
HALVINGS = 40
#: A smaller residual has lost its digits to underflow, as when a solution decays in a long time loop.
UNDERFLOW = 1e-300
#: Iterates that have shrunk by this factor, with a residual that has met its tolerance, may be heading for 0.
SHRUNK = 1e-3


def solve(problem: NonlinearProblem, start: np.ndarray, boundary: np.ndarray, options: NewtonOptions) -> None:
    """Leave the solution in u, or raise ConvergenceError.

    New boundary values are first spread inwards by the linearised equation. Set on the boundary alone, as
    the last attempts do, they make a layer of steep gradients or inverted cells.
    """
    moved = start.copy()
    moved[problem.fixed] = boundary
    has_moved = not on_all_ranks(problem.comm, moved.tobytes() == start.tobytes())
    failures: dict[str, ConvergenceError] = {}
    for origin in [start, None] if has_moved else [None]:
        for search in [options.linesearch_type] if options.linesearch_type else LINE_SEARCHES:
            attempt = Attempt(problem, options, search)
            try:
                reason = attempt.run(moved, origin)
            except ConvergenceError as error:
                if attempt.ends_at_zero(moved):
                    return
                failures[search] = error
                if options.converged_reason:
                    attempt.report(f"Nonlinear solve with the line search {search} failed: {error}")
                if attempt.has_direction:
                    continue
                break  # No line search can help.
            if options.converged_reason:
                attempt.report(f"Nonlinear solve converged due to {reason} iterations {attempt.steps}")
            return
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
        self._lowest, self._steps_since_low = (math.inf, math.inf), 0
        self._last: Iterate | None = None

    def report(self, text: str) -> None:
        """Print on the first rank."""
        PETSc.Sys.Print(f"  {text}", comm=self._problem.comm)

    def run(self, start: np.ndarray, origin: np.ndarray | None) -> str:
        """Return PETSc's name for the test that was met. With an ``origin``, linearise there first."""
        problem, options, jacobian = self._problem, self._options, self._problem.jacobian
        plain = problem.at(start)
        now = self._checked(plain if origin is None else problem.linearised(origin, start))
        # Either residual may be huge, and would then make snes_rtol too easy to meet.
        self._control = control = ErrorControl(problem, options, plain if plain.norm < now.norm else now)
        if origin is not None:
            self._count_step(now)
            problem.assemble_jacobian(origin)
            now = self._checked(problem.at(start - jacobian.solve(now.residual)))
        before, last_change = math.inf, [math.inf]
        while now.norm > max(options.atol, UNDERFLOW):
            problem.assemble_jacobian(now.x)
            step = jacobian.solve(now.residual)
            change, x, self.has_direction = problem.sizes(step), now.x - step, True
            control.aim_at(x)
            # Rounding may be the cause. The second step is not examined, as it often undoes an overshoot.
            stalls = self.steps > 1 and now.norm > before / 2
            stalls = stalls and control.relative(change) > control.relative(last_change) / 2
            if stalls or self._search != "basic":
                control.find_floor(x)
            share = control.share_of_tolerance(now, change)
            if share <= 1 and control.confirms(now, step, share) or stalls and control.is_rounding(now, step):
                break
            self._check_progress(now, change)
            self._count_step(now)
            before, last_change = now.norm, change
            trial = (
                problem.at(x) if self._search == "basic" or share <= 1 else self._line_search(now, step, x)
            )
            if trial is None:
                if control.is_rounding(now, step):
                    break
                raise ConvergenceError(
                    f"DIVERGED_LINE_SEARCH: step {self.steps} cannot improve on the residual {now.norm:.3g}."
                )
            now = self._checked(trial)
            if now.norm > options.divergence_tolerance * control.first_norm > 0:
                raise ConvergenceError(
                    f"DIVERGED_DTOL: step {self.steps} raised the residual to {now.norm:.3g}."
                )
            if now.x is x and options.lag_jacobian is None:
                if (ahead := self._keep_jacobian(now, before, change)) is None:
                    return "CONVERGED_FNORM_RELATIVE"
                now = ahead
        else:
            return "CONVERGED_FNORM_ABS"
        problem.move_to(x)
        return f"CONVERGED_{'FNORM' if now.norm <= options.rtol * control.first_norm else 'SNORM'}_RELATIVE"

    def ends_at_zero(self, start: np.ndarray) -> bool:
        """After a failure, move to 0 if the iterates were approaching it, and it is the exact solution.

        No relative error is ever small there, and for a power law the convergence is only linear.
        """
        problem, last = self._problem, self._last
        if last is None or last.norm > self._options.rtol * self._control.first_norm:
            return False
        if any(now > SHRUNK * first for now, first in zip(problem.sizes(last.x), problem.sizes(start))):
            return False
        zero = np.zeros_like(start)
        zero[problem.fixed] = start[problem.fixed]
        return problem.at(zero).norm == 0

    def _keep_jacobian(self, now: Iterate, before: float, last_change: Sizes) -> Iterate | None:
        """Step with the old Jacobian while that converges quickly. Return the end, or None if u is solved."""
        problem, options, control = self._problem, self._options, self._control
        is_proven = False  # An old Jacobian can be far too stiff. Its corrections count once one has worked.
        while options.atol < now.norm <= CONTRACTION * before and self.steps + SPARE_STEPS < options.max_it:
            step = problem.jacobian.solve(now.residual)
            change, x = problem.sizes(step), now.x - step
            if control.relative(change) > CONTRACTION * control.relative(last_change):
                break
            if is_last := now.norm <= options.rtol * control.first_norm:
                control.aim_at(x)
                is_last = control.share_of_tolerance(now, change) <= 1 - CONTRACTION
            if is_last and is_proven:
                problem.move_to(x)
                return None
            trial = problem.at(x)
            if is_last and trial.norm <= CONTRACTION * now.norm:
                return None
            if not trial.norm < (math.inf if self._search == "basic" else now.norm):
                problem.move_to(now.x)
                break
            self.steps += 1
            before, last_change, is_proven, now = now.norm, change, True, self._checked(trial)
        return now

    def _line_search(self, now: Iterate, step: np.ndarray, x: np.ndarray) -> Iterate | None:
        """Halve the step to x until it improves on ``now``. Return None if it never does."""
        problem, control = self._problem, self._control
        error = control.relative(problem.sizes(step))
        for halvings in range(HALVINGS):
            length = 0.5**halvings
            trial, decrease = problem.at(now.x - length * step if halvings else x), 1 - 1e-4 * length
            if self._search == "bt":
                is_better = trial.norm < decrease * now.norm
            else:
                is_better = control.relative(control.correction_sizes(trial)) < decrease * error
            if is_better:
                return trial
        return None

    def _check_progress(self, now: Iterate, change: Sizes) -> None:
        """Give up full steps that wander, if a line search is still to come."""
        if self._search == "basic" and self._options.linesearch_type is None:
            (low_norm, low_error), error = self._lowest, self._control.relative(change)
            is_low = now.norm < 0.9 * low_norm or error < 0.9 * low_error
            self._steps_since_low = 0 if is_low else self._steps_since_low + 1
            self._lowest = min(low_norm, now.norm), min(low_error, error)
            if self._steps_since_low == PATIENCE:
                raise ConvergenceError(
                    f"Full steps make no progress: the residual is {now.norm:.3g} after {self.steps}."
                )

    def _count_step(self, now: Iterate) -> None:
        self._last = now
        if self.steps == self._options.max_it:
            raise ConvergenceError(
                f"DIVERGED_MAX_IT: {self.steps} steps took the residual from {self._control.first_norm:.3g} "
                f"to {now.norm:.3g}."
            )
        self.steps += 1

    def _checked(self, now: Iterate) -> Iterate:
        if self._options.monitor:
            self.report(f"{self.steps} SNES Function norm {now.norm:.12e}")
        if now.norm == math.inf:
            where = f"after step {self.steps}" if self.steps else "at the start. Check u and the coefficients"
            raise ConvergenceError(f"DIVERGED_FNORM_NAN: the residual holds NaN or infinity {where}.")
        return now
