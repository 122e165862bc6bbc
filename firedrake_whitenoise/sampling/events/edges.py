"""Finding where a line enters the event, for a margin that may have kinks, jumps, plateaus and infinities."""

import math
from collections.abc import Callable

#: An edge is found to this many standard deviations of the noise. For a smooth margin it is far closer.
TOLERANCE = 2e-3

#: A margin counts as smooth between three points if their two secants agree to this fraction.
SMOOTH = 0.3

#: The longest first step with a slope to go by, and the first step without one. Both double at each step.
LONGEST_STEP, BLIND_STEP = 2.0, 0.25

ITERATIONS, MOST_SECANTS = 60, 10


def find_edge(
    margin: Callable[[float], float],
    start: float,
    slope: float,
    ends: tuple[float, float],
    tolerance: float = TOLERANCE,
) -> float:
    """Return a point at which the margin turns positive, by secants and bisection.

    ``slope`` is a guess, or NaN. The result is the lower end if that is in the event, and infinity if no
    point that was tried is. A plateau whose margin is almost zero may pass for an edge.
    """
    safe, inside, last = -math.inf, math.inf, (math.nan, math.nan)
    r, moves = min(max(start, ends[0]), ends[1]), [math.inf, math.inf]
    for iteration in range(ITERATIONS):
        if (value := margin(r)) > 0:
            inside = r
        else:
            safe = r
        if inside <= ends[0] or safe >= ends[1]:
            return ends[0] if value > 0 else math.inf
        if iteration:
            secant = (value - last[1]) / (r - last[0]) if last[1] else math.nan
            secant = secant if 0 < secant < math.inf else math.nan
            # A margin of zero may be a plateau's, unless the secant has led straight to it.
            is_smooth, slope = abs(secant / slope - 1) < (SMOOTH if value else 1e-6), secant
            if is_smooth and abs(value / slope) < tolerance:
                return max(r - value / slope, ends[0])
        if inside - safe < 2 * tolerance:
            break
        last, move = (r, value), -value / slope if value and math.isfinite(value) else math.nan
        if math.isfinite(inside - safe):
            if not (safe < r + move < inside and abs(move) < moves[-2] / 2):
                move = (safe + inside) / 2 - r
        elif math.isnan(move) or iteration > MOST_SECANTS:
            move = math.copysign(BLIND_STEP * 2**iteration, -value if value else 1)
        move = math.copysign(min(max(abs(move), tolerance / 2), LONGEST_STEP * 2**iteration), move)
        r = min(max(r + move, ends[0]), ends[1])
        moves.append(abs(move))
    return (safe + inside) / 2
