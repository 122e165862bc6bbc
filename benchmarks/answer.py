"""The time to an answer for the Darcy demo's model: against the first release, and against the tolerance.

    python answer.py [gains] [release] [tolerances]

The release is taken from this clone's history. The picture goes to output/answer.png.
"""

import functools
import math
import sys
import tempfile
import time
import warnings

from harness import RELEASE, ROOT, Table, launch, unpack_release, verdict

RMSE = 2e-7
sys.path.append(str(ROOT / "demos"))
if sys.argv[1:2] == ["answer"]:
    sys.path.insert(0, sys.argv[2])  # The package to be timed.

import numpy as np  # noqa: E402
from darcy import Darcy, embedded_mesh  # noqa: E402
from darcy_reference import REFERENCE  # noqa: E402
from support import picture  # noqa: E402

from firedrake_whitenoise import MLMC  # noqa: E402

#: The conductivity's standard deviation, the gain that is wanted, and the tolerances to plot.
PROBLEMS = {
    "The paper's parameters": (0.2, 300, [8e-6, 4e-6, 2e-6, 1e-6]),
    "Log-variance 1": (math.sqrt(math.e - 1), 20, [4e-4, 2e-4, 1e-4, 5e-5]),
}


def level(number, std=0.2):
    return Darcy(embedded_mesh(h=0.125 / 2**number), std=std)


def gains():
    columns = "Problem", "Antithetic", "Sobol'", "Target", "Sobol', as the result reports it"
    table = Table("The gain in variance on level 0 at 8,192 solves, over 100 seeds", *columns)
    for name, (std, target, _) in PROBLEMS.items():
        model = functools.cache(functools.partial(level, std=std))
        plain = MLMC(model, seed=0).run([50_000]).variance / 8192
        pairs = (
            plain * 8192 / 50_000 / MLMC(model, seed=0, sampling="antithetic").run([50_000]).std_error ** 2
        )
        results = [MLMC(model, seed=seed, sampling="sobol").run([8192]) for seed in range(100)]
        gain = plain / np.var([result.mean for result in results], ddof=1)
        reported = plain / np.mean([result.std_error**2 for result in results])
        table.row(name, f"{pairs:.3g}×", f"{gain:.0f}×", verdict(gain, at_least=target), f"{reported:.0f}×")


def answer(_, sampling):
    """Print the seconds to an answer in this process, with the kernels compiled, and that answer."""
    options = {"seed": 1} | ({} if sampling == "random" else {"sampling": sampling})
    MLMC(level, **options).run([4, 4])
    start = time.perf_counter()
    result = MLMC(level, max_level=6, **options).estimate(rmse=RMSE)
    print(time.perf_counter() - start, result.mean, result.rmse, *result.samples)


def release():
    columns = "Code", "Seconds", "Speed-up", "Target", "Estimate", "Its error", "Off by, in errors", "Samples"
    table = Table(f"estimate(rmse={RMSE:g}), meshing and building included", *columns)
    with tempfile.TemporaryDirectory() as folder:
        old = launch(1, __file__, "answer", unpack_release(folder), "random")
    rows = {f"Release {RELEASE}": old}
    rows |= {f'"{name}"': launch(1, __file__, "answer", ROOT, name) for name in ("antithetic", "sobol")}
    for name, (seconds, mean, error, *samples) in rows.items():
        target = verdict(old[0] / seconds, at_least=10) if "sobol" in name else "none"
        errors = f"{mean:.5e}", f"{error:.1e}", f"{abs(mean - REFERENCE) / error:.1f}"
        table.row(
            name, f"{seconds:.0f}", f"{old[0] / seconds:.1f}×", target, *errors, list(map(int, samples))
        )


def costs(std, tolerance):
    """Seconds for each method, from nothing. That of plain Monte Carlo is extrapolated from MLMC's levels."""
    seconds = {}
    for name, sampling in ("MLMC", "random"), ("Antithetic", "antithetic"), ("Sobol'", "sobol"):
        start = time.perf_counter()
        result = MLMC(functools.partial(level, std=std), max_level=6, seed=1, sampling=sampling).estimate(
            tolerance
        )
        seconds[name] = time.perf_counter() - start
        if sampling == "random":
            sampling_alone = result.saving * result.cost * result.std_error**2 / (tolerance**2 / 2)
            plain = sampling_alone + seconds[name] - result.cost
    return {"Plain Monte Carlo (extrapolated)": plain} | seconds


def tolerances():
    MLMC(level, sampling="sobol").run([4, 4])  # Compile the kernels.
    with picture(ROOT / "output", "answer.png", (10, 4)) as figure:
        for axes, (name, (std, _, values)) in zip(figure.subplots(1, 2), PROBLEMS.items()):
            rows = [costs(std, tolerance) for tolerance in values]
            table = Table(f"{name}: seconds to an answer", "Tolerance", *rows[0])
            for tolerance, row in zip(values, rows):
                table.row(f"{tolerance:g}", *(f"{seconds:.3g}" for seconds in row.values()))
            for method in rows[0]:
                axes.loglog(values, [row[method] for row in rows], "o-", label=method)
            axes.set(title=name, xlabel="Tolerance", ylabel="Seconds")
            axes.set_xticks(values, [f"{each:g}" for each in values]), axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "(On level .*)?Cells of diameter")
    if sys.argv[1:2] == ["answer"]:
        answer(*sys.argv[2:])
    else:
        for part in [globals()[name] for name in sys.argv[1:]] or [gains, release, tolerances]:
            part()
