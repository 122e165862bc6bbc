"""Repeat the experiments of Croci, Giles, Rognes and Farrell (2018), on one core.

Each experiment leaves its numbers in NAME.json. The figures and table.md are then made from all such
files in the output directory. The telescoping check is part of the experiment "field".

Run the same command again to go on after a kill. A finished case is skipped unless its size or seed changed.
"""

import argparse
import gc
import importlib.util
import math
import shutil
import sys
import warnings
import zlib
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # For darcy.py.

import experiments
import figures
import hierarchies
import sizes
import storage
import table
from firedrake import COMM_WORLD, PETSc

LABELS = {name: list(cases) for name, cases in sizes.cases(full=False).items()}
NAMES = list(LABELS)


def measure(name, cases, output, seed=1, again=False):
    """Run the cases of one experiment that are not saved yet, and save each as soon as it ends."""
    for label, arguments in cases.items():
        case = _identity(name, label, arguments, seed)
        folder = storage.work_folder(output, name, **case)
        if again:
            _save(output, name, label, None)
            shutil.rmtree(folder, ignore_errors=True)
        if _is_saved(output, name, label, case):
            print(f"{name}, {label}: already done", flush=True)
            continue
        work = storage.Work(folder, meshes=output / "meshes")
        try:
            with warnings.catch_warnings():
                # The paper's first meshes are coarser than the correlation length.
                warnings.filterwarnings("ignore", message=".*Cells of diameter")
                numbers = getattr(experiments, name)(**arguments, seed=case["seed"], work=work)
        finally:
            work.save()
        _save(output, name, label, case | {"seconds": work.seconds, "numbers": numbers})
        print(f"{name}, {label}: {work.seconds:.0f} CPU seconds", flush=True)
        hierarchies.forget()
        gc.collect()  # Firedrake's objects refer to each other in cycles.


def _identity(name, label, arguments, seed):
    """What a case's numbers depend on. Each case has its own seed."""
    return {"arguments": arguments, "seed": [seed, zlib.crc32(f"{name} {label}".encode())]}


def _is_saved(output, name, label, case):
    saved = storage.read(output / f"{name}.json").get(label, {})
    return all(saved.get(key) == value for key, value in case.items())


def _save(output, name, label, result):
    """Replace one case in an experiment's file, or remove it if ``result`` is None."""
    path = output / f"{name}.json"
    results = storage.read(path) | {label: result}
    storage.write(path, {label: results[label] for label in LABELS[name] if results.get(label)})


def report(output):
    """Draw the figures and write the table, for the cases that have been saved."""
    saved = {name: cases for name in NAMES if (cases := storage.read(output / f"{name}.json"))}
    if not saved:
        raise SystemExit(f"There are no results in {output}. Run without --redraw, or give another --output.")
    figures.draw(saved, output)
    text = table.markdown(saved)
    (output / "table.md").write_text(text, encoding="utf-8")
    if mesh_tables := table.mesh_tables(saved):
        (output / "meshes.md").write_text(mesh_tables, encoding="utf-8")
    print(f"\n{text}\nThe figures and this table are in {output}")


def chosen(options):
    """The cases that the options select, by experiment and label."""
    every = sizes.cases(options.full or options.paper_samples, options.paper_samples, options.scale)

    def wanted(label, arguments):
        named = not options.case or any(text in label for text in options.case)
        return named and options.dim in (None, sizes.dimension(arguments))

    return {
        name: cases
        for name in options.names or NAMES
        if (cases := {label: case for label, case in every[name].items() if wanted(label, case)})
    }


def options_parser():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; by default all")
    add("--dim", type=int, choices=[2, 3], help="only the cases in this dimension")
    add("--case", action="append", metavar="TEXT", help="only the cases with TEXT in their label; repeatable")
    add("--list", action="store_true", help="run nothing, and show the chosen cases with their state")
    add("--full", action="store_true", help="use the paper's meshes, with fewer samples on the finer ones")
    add("--paper-samples", action="store_true", help="as --full, with the paper's samples on every mesh")
    add("--scale", type=float, default=1, metavar="FACTOR", help="multiply the sample counts by this")
    add("--again", action="store_true", help="discard the chosen cases' results and checkpoints first")
    add("--redraw", action="store_true", help="run nothing, and use the saved numbers")
    add("--output", type=Path, default="output/paper", metavar="DIR", help="%(default)s")
    add("--seed", type=int, default=1, help="%(default)s")
    return parser


def main(argv=None):
    parser = options_parser()
    options = parser.parse_intermixed_args(argv)
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"there is no experiment {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    if options.seed < 0:
        parser.error(f"--seed must not be negative, as {options.seed} is.")
    if not 0 < options.scale < math.inf:
        parser.error(f"--scale must be positive and finite, which {options.scale} is not.")
    if COMM_WORLD.size > 1:
        parser.error("this runs on one rank. To use more cores, start one process for each NAME.")
    if not (selection := chosen(options)):
        parser.error("no case fits --case and --dim. To see the labels, give --list without them.")

    if options.list:
        for name, cases in selection.items():
            for label, arguments in cases.items():
                case = _identity(name, label, arguments, options.seed)
                begun = storage.work_folder(options.output, name, **case).exists()
                done = _is_saved(options.output, name, label, case)
                print(f"{name:13} {label:28} {'done' if done else 'begun' if begun else 'not begun'}")
        return

    if not options.redraw:
        if "cgal_meshes" in selection and importlib.util.find_spec("CGAL") is None:
            reason = "cgal_meshes needs CGAL: pip install cgal"
            if options.names:
                parser.error(reason)
            print(f"Leaving out one experiment, as {reason}")
            del selection["cgal_meshes"]
        for name, cases in selection.items():
            measure(name, cases, options.output, options.seed, options.again)
    report(options.output)


if __name__ == "__main__":
    PETSc.Options()["options_left"] = False  # PETSc sees these flags too, and would call them unused.
    main()
