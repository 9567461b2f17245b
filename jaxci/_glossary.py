"""What the docstrings of the public functions share."""

from jaxci._docstrings import sharing

OPTIONS = """
    Parameters
    ----------
    statistic : callable
        `statistic(*data)` returns a number, an array, a series, or a dict or tuple of them. It may
        be written with NumPy, SciPy, pandas, statsmodels, scikit-learn or JAX, or be one of
        `jaxci.stats`.
    *data : array_like or table
        An item for each argument of the statistic. Axis 0 counts observations. Pass here all that
        has an entry for each row: what the statistic closes over stays as it is. `bootstrap` and
        `delta` also take Dask's, a Parquet dataset or a lazy frame, for a statistic that adds.
    simulator : callable
        `simulator(key)` returns one independent observation, with `jax.random`: an array, or a
        tuple with an entry for each data item. Wrap a NumPy or SimPy model in `host_simulator`.
    confidence_level : float
        The chance that such an interval holds the truth.
    alternative : {"two-sided", "less", "greater"}
        With "less", `low` is −∞. With "greater", `high` is ∞.
    simultaneous : {"bonferroni", "sup-t"}
        Makes the level hold for all outputs and groups together. "sup-t" uses their correlation,
        and so is narrower.
    transform : {"log", "logit", "fisher"} or (callable, callable)
        Makes the interval on this scale, and maps it back. A pair is a function and its inverse.
    paired : bool
        Whether the items share their rows. If not, each is an independent sample of any length.
    nan_policy : {"raise", "omit", "propagate"}
        For missing values in the columns that are read. "omit" drops the row from all paired items.
    by : array_like, column name, or list of them
        Gives an interval for each group of rows with the same labels. The result's fields gain a
        first axis, in the order of its `groups`.
    rng : int, numpy.random.Generator or JAX key
        The seed. By default it is fresh, and a result's `seed` repeats the run.
    batch : int
        The most resamples or draws in one chunk of work. It is not needed to fit in memory.
    kernel : {"means", "order", "weights", "gather", "host"}
        Forces a way to compute, in place of the fastest. "host" calls the statistic itself each
        time. With any, each unit is drawn, and never a bucket of them.
    devices : "all", int, or list of jax.Device
        The devices that share the work. By default, large work runs on JAX's default device, and
        small work on the CPU.
    progress : bool
        Whether to show a progress bar. With None, a long run shows one on a terminal or in a
        notebook.
    vectorized : bool
        Whether a statistic that stays on the host takes batches along `axis`, as in SciPy. By
        default it gets them if it has a parameter of that name.
    workers : int
        The processes that share a statistic that stays on the host; −1 is one for each core, or
        for each thread of joblib's Dask cluster.
    abs_error : float
        The half-width that is wanted of the interval, for every output.
    rel_error : float
        That half-width as a share of the estimate. If both errors are given, either is enough.

    Raises
    ------
    ValueError, TypeError
        If an argument is not as described. The message names the cause and the fix.
"""
FLAGS = """
    Warns
    -----
    IntervalWarning
        If the result may mislead. Its `status` then has a `Status` flag on the outputs concerned.
"""

with_shared_options = sharing(OPTIONS)
with_shared_options_and_flags = sharing(OPTIONS, FLAGS)
