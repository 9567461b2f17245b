"""The progress bar, which lives in the host loop."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(show: bool, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yields the function to call with each amount of work done."""
    if not show:
        yield lambda done: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=True) as bar:
        yield bar.update
