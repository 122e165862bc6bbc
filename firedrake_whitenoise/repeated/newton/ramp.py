"""Load stepping: a path of easier problems that ends at the one to be solved."""

from collections.abc import Callable

from firedrake import Constant, ConvergenceError

#: The smallest increment that is tried, as a fraction of the whole load.
SMALLEST_INCREMENT = 2.0**-10


def solve_in_increments(solve: Callable[[], None], ramp: Constant) -> None:
    """Try the whole load, and halve the increment after each failure. ``ramp`` ends as it began.

    ``solve`` must leave the solution as it was if it fails.
    """
    whole = ramp.values().reshape(ramp.ufl_shape).copy()
    done, increment = 0.0, 1.0
    try:
        while done < 1:
            increment = min(increment, 1 - done)
            ramp.assign((done + increment) * whole)
            try:
                solve()
            except ConvergenceError as error:
                if increment <= SMALLEST_INCREMENT:
                    raise ConvergenceError(
                        f"Load stepping got no further than {done:.1%} of the ramp, and u has its starting "
                        "values again. There may be no solution beyond that load, or none near the last one. "
                        f"The last attempt ended with:\n{error}"
                    ) from error
                increment /= 2
            else:
                done, increment = done + increment, 2 * increment
    finally:
        ramp.assign(whole)
