"""The CPU time of a sample, without the set-up. The estimator's own costs are times on the wall clock."""

import math
import statistics
import time
import warnings

from firedrake_whitenoise import MLMCWarning

BATCHES, LONGEST_BATCH = 5, 20.0  # A level is timed in at least so many batches, of at most so many seconds.


def timed_run(mlmc, level, count, work):
    """Bring a level up to ``count`` samples, and return the median CPU time of one over the batches.

    Only whole batches are timed, and ``work`` keeps their times. So neither a kill nor the building and
    checking that follow it change the cost.
    """
    times = work.notes.setdefault(f"level {level}", [])
    taken = _bring_up(mlmc, level, 1)
    while taken.samples < count:
        size = min(count / BATCHES, LONGEST_BATCH / taken.cost)
        taken, seconds = _batch(mlmc, level, taken, min(math.ceil(size), count - taken.samples))
        times.append(seconds)
        work.save()
    if not times:  # The checkpoint had all the samples, but a kill came before their time was saved.
        times.append(call_seconds(lambda: mlmc.replay(level, 0)))
    return statistics.median(times)


def pair_seconds(mlmc, level, duration=0.3):
    """The CPU time of a coupled sample: the median over three batches of about ``duration`` seconds."""
    taken, times = _bring_up(mlmc, level, 3), []
    for _ in range(3):
        taken, seconds = _batch(mlmc, level, taken, math.ceil(duration / taken.cost))
        times.append(seconds)
    return statistics.median(times)


def call_seconds(call, duration=0.5):
    """The mean CPU time of a call, once it is set up."""
    call()
    start, count = time.process_time(), 0
    while count < 3 or time.process_time() - start < duration:
        call()
        count += 1
    return (time.process_time() - start) / count


def _batch(mlmc, level, before, size):
    """Take ``size`` more samples. Return the level's statistics, and the CPU time of one of those samples."""
    start = time.process_time()
    after = _bring_up(mlmc, level, before.samples + size)
    return after, (time.process_time() - start) / (after.samples - before.samples)


def _bring_up(mlmc, level, count):
    with warnings.catch_warnings(action="ignore", category=MLMCWarning):  # They are about an unfinished run.
        return mlmc.run([1] * level + [count]).levels[level]
