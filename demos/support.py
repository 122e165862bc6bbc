"""What the demos share: their command line and the saving of their picture."""

import argparse
from contextlib import contextmanager
from pathlib import Path

from firedrake import PETSc


def command_line(description):
    """A parser with the flag --output."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", default=".", metavar="DIR", help="the directory for the picture")
    PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would call them unused.
    return parser


@contextmanager
def picture(directory, name, size):
    """A Matplotlib figure, of a size in inches, that is saved when the block ends."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("The picture needs Matplotlib: pip install 'firedrake-whitenoise[plot]'") from error
    figure = Figure(figsize=size, layout="constrained")
    yield figure
    path = Path(directory, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=85)
    print(f"The picture is in {path}")
