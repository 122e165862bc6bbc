"""The CPU time of a sample, without the set-up. The estimator's own costs are times on the wall clock."""

import functools
import math
import statistics
import time
import warnings

from firedrake_whitenoise import MLMCWarning

BATCHES, LONGEST_BATCH = 15, 20.0  # A level is timed in at least so many batches, of at most so many seconds.


def timed_run(mlmc, counts, work):
    """Bring the levels up to these counts, and return each one's median CPU time for a sample.

    The levels take turns, so that a drift in the machine's speed leaves the ratios of their costs alone.
    Only whole batches are timed, and ``work`` keeps their times. So neither a kill nor the building and
    checking that follow it change the cost.
    """
    times = [work.notes.setdefault(f"level {level}", []) for level in range(len(counts))]
    taken = [_bring_up(mlmc, level, 1) for level in range(len(counts))]
    turns = max(BATCHES, *(math.ceil(n * each.cost / LONGEST_BATCH) for n, each in zip(counts, taken)))
    for turn in range(1, turns + 1):
        for level, count in enumerate(counts):
            if (size := count * turn // turns - taken[level].samples) > 0:
                taken[level], seconds = _batch(mlmc, level, taken[level], size)
                times[level].append(seconds)
                work.save()
    for level, seconds in enumerate(times):
        if not seconds:  # The checkpoint had all the samples, but a kill came before their time was saved.
            seconds.append(call_seconds(functools.partial(mlmc.replay, level, 0)))
    return list(map(statistics.median, times))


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
    """Take ``size`` more samples. Return the level's statistics, and the CPU time of one of those samples.

    Every call first checks that the model has not changed. One that takes no sample shows what that costs.
    """
    start = time.process_time()
    _bring_up(mlmc, level, before.samples)
    middle = time.process_time()
    after = _bring_up(mlmc, level, before.samples + size)
    whole, overhead = time.process_time() - middle, middle - start
    return after, max(whole - overhead, whole / 10) / (after.samples - before.samples)


def _bring_up(mlmc, level, count):
    with warnings.catch_warnings(action="ignore", category=MLMCWarning):  # They are about an unfinished run.
        return mlmc.run([1] * level + [count]).levels[level]
