"""Saving a demo's picture."""

from contextlib import contextmanager
from pathlib import Path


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
