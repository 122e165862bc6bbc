"""The cost of a quantile of the Darcy demo's quantity beside plain Monte Carlo, and of keeping samples.

python quantile.py [darcy] [keeping]
"""

import functools
import sys
import tempfile
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "demos"))

import numpy as np  # noqa: E402
from darcy import Darcy, embedded_mesh  # noqa: E402
from harness import Table, best_time, resident_bytes, timed, verdict  # noqa: E402

from firedrake_whitenoise import MLMC  # noqa: E402

P, RMSE = 0.95, 1.5e-6


def darcy():
    columns = (
        "Sampling",
        "Quantile",
        "Its error",
        "Samples",
        "Seconds",
        "Plain Monte Carlo",
        "Saving",
        "Target",
    )
    table = Table(f"The {P:.0%} quantile to rmse={RMSE:g}, meshing and building included", *columns)
    MLMC(lambda level: Darcy(embedded_mesh(h=0.125 / 2**level)), sampling="sobol").run([4, 4])  # Compile.
    plain = None
    for sampling in "random", "sobol":
        model = functools.cache(lambda level: Darcy(embedded_mesh(h=0.125 / 2**level)))
        mlmc = MLMC(model, max_level=6, seed=1, sampling=sampling)
        result, seconds = timed(functools.partial(mlmc.estimate, RMSE, target=lambda r: r.quantile(P)))
        q = result.target
        if plain is None:
            # Plain Monte Carlo on the same finest level, with all the error that its bias leaves.
            finest = model(len(result.levels) - 1)
            count = P * (1 - P) / result.pdf(q.value).value ** 2 / (RMSE**2 - q.bias**2)
            plain = count * best_time(lambda: (finest.noise.sample(), finest()))  # noqa: B023
        costs = f"{seconds:.0f}", f"{plain:.0f} s", f"{plain / seconds:.0f}×"
        errors = f"{q.value:.5e}", f"{q.rmse:.1e}"
        table.row(sampling, *errors, result.samples, *costs, verdict(plain / seconds, at_least=20))


def keeping():
    def sampler(level, indices):
        bits = np.random.PCG64(1).advance(int(indices[0]))
        return np.random.Generator(bits).random(len(indices)), None

    columns = "Samples", "Memory", "Disk", "A first quantile", "1,000 more and a write", "Over the first row"
    table = Table("Keeping the samples of one number", *columns)
    first = None
    for count in 10**5, 10**6, 10**7:
        with tempfile.TemporaryDirectory() as folder:
            before = resident_bytes()
            mlmc = MLMC.from_sampler(sampler, max_level=0, checkpoint=Path(folder, "run.h5"))
            result = mlmc.run([count])
            memory = resident_bytes() - before
            disk = sum(path.stat().st_size for path in Path(folder).rglob("*.h5"))
            asking = timed(functools.partial(result.quantile, P))[1]
            runs = [functools.partial(mlmc.run, [count + 1000 * step]) for step in range(1, 100)]
            write = np.median([timed(run)[1] for run in runs])
            first = first or write
            sizes = (f"{size / 1e6:.1f} MB" for size in (memory, disk))
            ratio = f"{write / first:.2f}, {verdict(write / first, at_most=1.5)}"
            table.row(f"{count:,}", *sizes, f"{asking:.2g} s", f"{1e3 * write:.1f} ms", ratio)
            del mlmc, result, runs


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "(On level .*)?Cells of diameter")
    for part in [globals()[name] for name in sys.argv[1:]] or [darcy, keeping]:
        part()
