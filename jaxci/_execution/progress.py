"""The progress bar, which a long run shows by itself where somebody is watching."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterator

from jaxci._types import Foreign

# Seconds: a run that was not asked for a bar shows one after the first, if it will take the second.
DELAY, LONG_RUN = 1, 3
_WORKERS = "workers=-1 would use every core"


def _is_watched() -> bool:
    in_a_notebook = "ipykernel" in sys.modules
    return in_a_notebook or bool(getattr(sys.stderr, "isatty", bool)())


class _Bar:
    def __init__(self, total: int | None, unit: str, counts_calls: bool) -> None:
        self._total, self._unit, self._counts_calls = total, unit, counts_calls
        self._start, self._done, self._calls = time.monotonic(), 0, 0
        self._could_share = False
        self._shown: Foreign = None
        self._first: tuple[float, int] | None = None  # the time of the first step, and its items

    def show(self, kind: Foreign) -> None:
        self._shown = kind(total=self._total, unit=f" {self._unit}", unit_scale=True)
        self._shown.start_t = self._shown.last_print_t = time.time() - self._elapsed

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._start

    def _will_be_long(self, done: int) -> bool:
        """Judged from its first step on, as compiling comes before that."""
        self._first = self._first or (self._elapsed, done)
        seconds, items = self._elapsed - self._first[0], done - self._first[1]
        total = self._total or sys.maxsize
        return done < total and seconds >= max(DELAY, LONG_RUN * items / total)

    def _update(self) -> None:
        done = min(self._done + self._calls, self._total or sys.maxsize)
        if self._shown is None:
            if not self._will_be_long(done):
                return
            from tqdm import tqdm  # a notebook's own bar needs widgets, and warns without them

            self.show(tqdm)
        if self._could_share and not self._shown.postfix:
            self._shown.set_postfix_str(_WORKERS)
        self._shown.update(max(done - self._shown.n, 0))

    def advance(self, items: int) -> None:
        self._done, self._calls = self._done + items, 0
        self._update()

    def called(self, times: int, could_share: bool) -> None:
        self._calls += times * self._counts_calls
        self._could_share = could_share
        self._update()

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


_current = contextvars.ContextVar[_Bar | None]("bar", default=None)


@contextlib.contextmanager
def progress_bar(
    show: bool | None, total: int | None, unit: str, counts_calls: bool = False
) -> Iterator[Callable[[int], object]]:
    """Yields the function to call with each amount of work done. With None, only a long run shows.

    If it `counts_calls`, an item is one call of the user's function.
    """
    if not (_current.get() is None and _is_watched() if show is None else show):
        yield lambda done: None
        return
    with contextlib.closing(_Bar(total, unit, counts_calls)) as bar:
        if show:
            from tqdm.auto import tqdm

            bar.show(tqdm)
        token = _current.set(bar)
        try:
            yield bar.advance
        finally:
            _current.reset(token)


def note_calls(times: int = 1, by_workers: bool = False) -> None:
    """Of the user's function, which may be too slow for the bar to wait for a whole chunk."""
    if (bar := _current.get()) is not None:
        bar.called(times, not by_workers)
