"""How often `estimate` is wrong in silence, over problems that are drawn at random and have exact answers.

    python calibration.py [RUNS [FIRST]]

A run is wrong in silence if it has converged, has no warning, and is over three of its errors off.
The model of the error was developed on problems numbered below 100,000, so those would flatter it.
"""

import sys

import numpy as np
from harness import Table, verdict
from random_problems import BIASES, LAWS, SAMPLINGS, STATISTICS, WELL_BEHAVED, Problem


def percent(flags):
    return 100 * np.mean(list(flags))


def main(runs=2400, first=100_000):
    outcomes = [Problem(number).outcome() for number in range(first, first + runs)]
    columns = "Family", "Runs", "Wrong in silence", "Target", "Warned", "Delivered error", "Reported error"
    table = Table(
        "Calibration. The errors are root mean squares over the converged runs, in tolerances.", *columns
    )
    for family in "all", *LAWS, *BIASES, *SAMPLINGS, *STATISTICS:
        own = [each for each in outcomes if family in ("all", *each.families)]
        wrong, warned = percent(each.silently_wrong for each in own), percent(each.warned for each in own)
        errors = np.sqrt(
            np.mean([(each.error**2, each.reported**2) for each in own if each.converged], axis=0)
        )
        target = verdict(wrong, at_most=1 if family == "all" else 5, unit="%")
        table.row(family, len(own), f"{wrong:.1f}%", target, f"{warned:.1f}%", *(f"{x:.2f}" for x in errors))
    alarms = percent(each.warned for each in outcomes if each.families[0] in WELL_BEHAVED)
    target = verdict(alarms, at_most=2, unit="%")
    print(f"\nWarnings on {', '.join(WELL_BEHAVED)} laws: {alarms:.1f}% ({target})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
