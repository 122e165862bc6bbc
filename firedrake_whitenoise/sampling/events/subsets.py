"""Subset simulation (Au and Beck, 2001), which climbs towards the event without derivatives or directions."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..records.tally import Array
from .event import Gauge, Outcome

#: Each stage keeps this share of its particles, and moves each new one this many times.
KEPT, MOVES = 0.2, 2

#: The share of the moves that their length is tuned to have accepted.
ACCEPTANCE = 0.4

#: The climb is given up at this probability.
LEAST = 1e-15


class Particle(NamedTuple):
    z: Array
    uniform: float
    outcome: Outcome


def climb(
    particles: Sequence[Particle], gauge: Gauge, draw: Callable[[], Array]
) -> tuple[list[Particle], float]:
    """Condition draws from the prior on ever higher margins, by Crank–Nicolson chains.

    Return the last stage's particles, and the probability of the region that they are drawn from.
    """
    count, probability, size = len(particles), 1.0, 0.8
    while probability > LEAST:
        margins = np.sort([each.outcome.margin for each in particles])
        if (threshold := margins[-round(KEPT * count) - 1]) > 0 or margins[0] == margins[-1]:
            break
        if threshold == margins[-1]:  # A plateau, which may have an edge that leads further.
            threshold = margins[margins < threshold][-1]
        seeds = [each for each in particles if each.outcome.margin > threshold]
        probability *= len(seeds) / count
        particles = list(seeds)
        while len(particles) < count:
            particle = particles[-len(seeds)]
            for _ in range(MOVES):
                z = math.sqrt(1 - size**2) * particle.z + size * draw()
                if is_accepted := (outcome := gauge(z, particle.uniform)).margin > threshold:
                    particle = Particle(z, particle.uniform, outcome)
                size = min(size * math.exp((is_accepted - ACCEPTANCE) / 15), 1)
            particles.append(particle)
    return list(particles), probability
