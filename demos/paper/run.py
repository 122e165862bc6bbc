"""Repeat the experiments of Croci, Giles, Rognes and Farrell (2018), on one core.

Each experiment leaves its numbers in NAME.json. The figures and table.md are then made from all such
files in the output directory. The telescoping check is part of the experiment "field".
"""

import argparse
import importlib.util
import json
import sys
import time
import warnings
import zlib
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # For darcy.py.

import experiments
import figures
import sizes
import table
from firedrake import COMM_WORLD, PETSc

NAMES = list(sizes.cases(full=False))


def measure(name, cases, output, seed=1):
    """Run the cases of one experiment, each with its own seed, and save their numbers."""
    results = {}
    for label, arguments in cases.items():
        start = time.process_time()
        case_seed = [seed, zlib.crc32(f"{name} {label}".encode())]
        with warnings.catch_warnings():
            # The paper's first meshes are coarser than the correlation length.
            warnings.filterwarnings("ignore", message=".*Cells of diameter")
            numbers = getattr(experiments, name)(**arguments, seed=case_seed)
        seconds = time.process_time() - start
        results[label] = {"arguments": arguments, "seed": case_seed, "seconds": seconds, "numbers": numbers}
        print(f"{name}, {label}: {seconds:.0f} CPU seconds", flush=True)
    text = json.dumps(results, indent=1, ensure_ascii=False)
    (output / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def report(output):
    """Draw the figures and write the table, for the experiments that have been saved."""
    paths = {name: output / f"{name}.json" for name in NAMES}
    saved = {name: json.loads(path.read_text("utf-8")) for name, path in paths.items() if path.exists()}
    if not saved:
        raise SystemExit(f"There are no results in {output}. Run without --redraw, or give another --output.")
    figures.draw(saved, output)
    text = table.markdown(saved)
    (output / "table.md").write_text(text, encoding="utf-8")
    if mesh_tables := table.mesh_tables(saved):
        (output / "meshes.md").write_text(mesh_tables, encoding="utf-8")
    print(f"\n{text}\nThe figures and this table are in {output}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; by default all")
    parser.add_argument("--full", action="store_true", help="use the paper's sizes and sample counts")
    parser.add_argument("--redraw", action="store_true", help="run nothing, and use the saved numbers")
    parser.add_argument("--output", type=Path, default="output/paper", metavar="DIR", help="%(default)s")
    parser.add_argument("--seed", type=int, default=1, help="%(default)s")
    options = parser.parse_args(argv)
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"there is no experiment {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    if options.seed < 0:
        parser.error(f"--seed must not be negative, as {options.seed} is.")
    if COMM_WORLD.size > 1:
        parser.error("this runs on one rank. To use more cores, start one process for each NAME.")

    names = options.names or list(NAMES)
    if not options.redraw and "cgal_meshes" in names and importlib.util.find_spec("CGAL") is None:
        reason = "cgal_meshes needs CGAL: pip install cgal"
        if options.names:
            parser.error(reason)
        print(f"Leaving out one experiment, as {reason}")
        names.remove("cgal_meshes")

    if not options.redraw:
        options.output.mkdir(parents=True, exist_ok=True)
        for name in names:
            measure(name, sizes.cases(options.full)[name], options.output, options.seed)
    report(options.output)


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees these flags too, and would call them unused.
    main()
