"""python -m jaxci.selftest: every kernel on the default device, against NumPy.

It prints a table to paste into a report, a row at a time, and exits with 1 if any row fails.
"""

import platform
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxci._execution.memory import cpu_count, host_bytes
from jaxci._execution.placement import has_float64
from jaxci._mode import Mode, in_mode, mode
from jaxci._results.status import IntervalWarning
from jaxci._trials import Trial, trials

_LONGEST_ERROR = 200  # characters, so that the table stays one


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def _gap(ours: Any, theirs: Any, in_law: bool) -> float:
    """The largest, in standard deviations of NumPy's values. It is NaN if any of ours is."""
    gaps = ours[: len(theirs)] - theirs
    if in_law:
        gaps = ours.mean(axis=0) - theirs.mean(axis=0), ours.std(axis=0) - theirs.std(axis=0)
    return float(np.max(np.abs(gaps) / theirs.std(axis=0)) + 0 * ours.sum())


class Outcome(NamedTuple):
    fault: str  # empty if it passed
    kernel: str = ""
    gap: float | None = None
    first: float | None = None  # seconds
    warm: float | None = None
    speed: float | None = None  # for NumPy's 1


def try_out(trial: Trial) -> Outcome:
    """It runs on the default device, however small it is."""
    try:
        with in_mode(replace(Mode.decide(), insists=True)):
            (once, kernel), first = _timed(partial(trial.ours, *trial.data))
            (ours, _), warm = _timed(partial(trial.ours, *trial.data))
        theirs, numpy = _timed(trial.numpy)
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        gap = _gap(ours, theirs, trial.is_in_law)
    except Exception as error:
        return Outcome(in_one_cell(error))
    faults = {
        "differs from NumPy": not gap <= trial.limit,
        "differs between runs": not np.array_equal(once, ours),
        f"should be {trial.kernel}": trial.kernel not in ("", kernel),
    }
    found = ", ".join(fault for fault, holds in faults.items() if holds)
    return Outcome(found, kernel, gap, first, warm, numpy / len(theirs) / (warm / len(ours)))


def in_one_cell(error: Exception) -> str:
    message = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
    return message[:_LONGEST_ERROR]


def _cells(trial: Trial, found: Outcome) -> list[str]:
    verdict = f"**{found.fault}**" if found.fault else "ok"
    if found.warm is None:
        return [*[""] * 6, verdict]
    agreement = f"{found.gap:.2g}", f"{trial.limit:.2g}" + " in law" * trial.is_in_law
    times = f"{found.first:.2f} s", f"{1000 * found.warm:.1f} ms"
    return [found.kernel, *agreement, *times, f"{float(f'{found.speed:.2g}'):g}×", verdict]


def _machine() -> str:
    device, packages = mode().default_device, ("jaxci", "jax", "jaxlib", "numpy")
    return (
        f"{', '.join(f'{name} {_version(name)}' for name in packages)}; Python "
        f"{platform.python_version()} on {platform.system()} {platform.machine()}, "
        f"{cpu_count()} cores, {host_bytes() / 1e9:.0f} GB.\n"
        f"Device: {device.device_kind} ({device.platform}), 1 of {jax.device_count()}, "
        f"{'with' if has_float64(device) else '**without**'} float64; kernels in their form for "
        f"{'an accelerator' if mode().card else 'a CPU'}.\n"
    )


def _version(package: str) -> str:
    try:
        return version(package)
    except ImportError:  # a checkout that is not installed
        return "from source"


def main(words: Sequence[str] = ()) -> int:
    """With `words`, only the rows whose names hold one of them."""
    chosen = [each for each in trials() if not words or any(word in each.name for word in words)]
    if not chosen:
        raise SystemExit(
            f"No row's name holds any of {list(words)}. Give no words to run them all."
        )
    if (card := mode().card) is not None:
        there = (each.holding(partial(jax.device_put, device=card)) for each in chosen if each.data)
        chosen += [each._replace(name=f"{each.name}, data on the device") for each in list(there)]
    print(_machine())
    print("| Work | Kernel | Gap | Limit | First call | Warm | Against NumPy | Verdict |")
    print("|---|---|--:|--:|--:|--:|--:|---|", flush=True)
    start, passed = time.perf_counter(), 0
    with warnings.catch_warnings(action="ignore", category=IntervalWarning):
        for trial in chosen:
            print(f"| {trial.name} | ", end="", flush=True)  # so that a crash names its row
            found = try_out(trial)
            print(" | ".join(_cells(trial, found)), "|", flush=True)
            passed += not found.fault
    print(f"\n{passed} of {len(chosen)} passed, in {time.perf_counter() - start:.0f} s.")
    return int(passed < len(chosen))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
