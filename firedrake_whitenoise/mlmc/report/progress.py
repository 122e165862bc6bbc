"""The progress bar: on a terminal a line that is redrawn, in a log file a line now and then."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from tqdm import tqdm

#: Seconds between the lines of a log file.
LOG_INTERVAL = 60.0


class Progress:
    """Shows how far one call has come. Only the first rank of a job makes one that is ``active``."""

    def __init__(self, wanted: bool | None, first_rank: bool) -> None:
        terminal = sys.stderr is not None and sys.stderr.isatty() or "ipykernel" in sys.modules
        self.active = first_rank and (terminal if wanted is None else wanted)
        self._start = self._logged = time.perf_counter()
        self._line, self._has_said = "", False
        self._bar: tqdm | None = None
        if self.active and terminal:
            self._bar = tqdm(
                total=1.0, leave=False, dynamic_ncols=True, bar_format="MLMC {percentage:3.0f}%|{bar}| {desc}"
            )

    def show(self, level: int, error: float, tolerance: float, seconds_left: float) -> None:
        """Show the level being sampled, the error so far, and the time that the present plan still needs."""
        if not self.active:
            return
        now = time.perf_counter()
        elapsed = now - self._start
        self._line = (
            f"level {level}, error {f'{error:.2e}' if math.isfinite(error) else '?'}"
            f"{f' (target {tolerance:.2e})' if 0 < tolerance < math.inf else ''}, "
            f"{tqdm.format_interval(elapsed)} gone, {tqdm.format_interval(seconds_left)} left"
        )
        self._draw(now, elapsed / (elapsed + seconds_left + 1e-9))

    def say(self, text: str) -> None:
        """Show some work whose length is not known. A log file gets its first line at once."""
        if self.active:
            now, is_first = time.perf_counter(), not self._has_said
            self._line, self._has_said = (
                f"search on {text}, {tqdm.format_interval(now - self._start)} gone",
                True,
            )
            self._logged = -math.inf if is_first else self._logged
            self._draw(now, 0)

    def _draw(self, now: float, fraction: float) -> None:
        if self._bar is not None:
            self._bar.n = fraction
            self._bar.set_description_str(self._line, refresh=False)
            if now - self._logged > 0.1:
                self._logged = now
                self._bar.refresh()
        elif now - self._logged > LOG_INTERVAL:
            self._logged = now
            self._log()

    def close(self) -> None:
        """Remove the bar, or write the last line of the log."""
        if self._bar is not None:
            self._bar.refresh()
            self._bar.close()
        else:
            self._log()

    def _log(self) -> None:
        if self._line:
            print(f"MLMC: {self._line}", file=sys.stderr, flush=True)
        self._line = ""


@contextmanager
def search_progress(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function by which the first rank shows how far the search for a posterior has come."""
    with closing(Progress(wanted, first_rank=True)) as progress:
        yield progress.say
