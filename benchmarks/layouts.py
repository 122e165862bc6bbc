"""The time to the Darcy demo's answer on two ranks: with `ranks=`, and with both ranks on every level.

    python layouts.py [layouts]

All runs plan with the same costs, so they take the same samples and give the same answer.
"""

import sys
import warnings

from harness import ROOT, Table, launch, timed, verdict

sys.path.append(str(ROOT / "demos"))

from darcy import Darcy, embedded_mesh  # noqa: E402
from firedrake import COMM_WORLD  # noqa: E402

from firedrake_whitenoise import MLMC  # noqa: E402

#: The demo's tolerance and sampling.
RMSE, SAMPLING = 5e-7, "sobol"

#: The layouts take this many turns, since the machine's speed drifts. The best time of each counts.
TURNS = 2


def model(level, comm):
    return Darcy(embedded_mesh(h=0.125 / 2**level, comm=comm))


def answer(*ranks):
    """Print the seconds to an answer in this job, with the kernels compiled, and that answer."""
    options = {"seed": 1, "sampling": SAMPLING, "max_level": 6, "cost": lambda level: 4**level}
    MLMC(model, ranks=[min(ranks), max(ranks)], **options).run([4, 4])
    COMM_WORLD.barrier()
    result, seconds = timed(lambda: MLMC(model, ranks=ranks, **options).estimate(rmse=RMSE))
    if COMM_WORLD.rank == 0:
        print(seconds, result.mean, *result.samples)


def layouts():
    runs = {(2,): [launch(2, __file__, "answer", 2)]}
    finest = len(runs[2,][0][2:]) - 1
    by_level = (*[1] * finest, 2)
    runs |= {by_level: [], (1,): []}
    for turn in range(TURNS):
        for ranks, own in runs.items():
            if len(own) == turn:
                own.append(launch(2, __file__, "answer", *ranks))
    columns = "`ranks=`", "Seconds", "Speed-up", "Target", "Estimate", "Samples"
    table = Table(f"estimate(rmse={RMSE:g}) on two ranks, meshing and building included", *columns)
    for ranks, own in runs.items():
        seconds, mean, *samples = min(own)
        gain = min(runs[2,])[0] / seconds
        target = verdict(gain, at_least=1.5) if ranks == by_level else "none"
        table.row(
            list(ranks), f"{seconds:.1f}", f"{gain:.2f}×", target, f"{mean:.7e}", list(map(int, samples))
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "(On level .*)?Cells of diameter")
    if sys.argv[1:2] == ["answer"]:
        answer(*map(int, sys.argv[2:]))
    else:
        for part in [globals()[name] for name in sys.argv[1:]] or [layouts]:
            part()
