"""Execution: JAX's settings, seeds, chunks, threads and devices. It never sees a container."""

from jaxci._execution.chunking import even_lanes
from jaxci._execution.compiling import bound, compiled, fetched, padded_size, safe_jit
from jaxci._execution.entry import entry_point, interval_method, require_untraced
from jaxci._execution.host_sort import SortingOnHost, has_long_sort
from jaxci._execution.job import FEW_OUTPUTS, InNumpy, Job, tuned_jit
from jaxci._execution.memory import require_room
from jaxci._execution.placement import mode_for
from jaxci._execution.progress import progress_bar
from jaxci._execution.rowwise import computed, evaluated, fits_numpy, in_place, map_rows, on_rows
from jaxci._execution.runner import Runner
from jaxci._execution.seeds import Seed, make_seed
from jaxci._execution.tiers import interpreted, repays
from jaxci._execution.workers import spread

__all__ = [
    "FEW_OUTPUTS", "InNumpy", "Job", "Runner", "Seed", "SortingOnHost", "bound", "compiled",
    "computed", "entry_point", "evaluated", "even_lanes", "fetched", "fits_numpy", "has_long_sort",
    "in_place", "interpreted", "interval_method", "make_seed", "map_rows", "mode_for", "on_rows",
    "padded_size", "progress_bar", "repays", "require_room", "require_untraced", "safe_jit",
    "spread", "tuned_jit",
]  # fmt: skip
