"""Published data, naive references and checks that the tests share."""

import contextlib
import json
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jaxci
from bench.gpu.rehearsal import rehearsal
from bench.gpu.worker import compilations as compilations
from jaxci._execution import tiers
from jaxci._execution.placement import on_the_card
from jaxci._jax_internals import BEFORE_COMPILING

_MOST_SECONDS = 0.25  # as in `tiers`, which --compile-all has changed
ROOT = Path(__file__).parents[1]


def stored(name):
    """Values from another program, made by a script beside them."""
    values = json.loads((ROOT / f"tests/reference/{name}.json").read_text())
    return {key: np.array(value) for key, value in values.items()}


R = stored("values")
CITIES = R["u"] * 1.0, R["x"] * 1.0  # Cochran (1977): 1920 and 1930


def numbers(text):
    return np.array(text.split(), float)


# Efron and Tibshirani (1993)
SPATIAL = numbers("48 36 20 29 42 42 20 42 22 41 45 14 6 0 33 28 34 4 32 24 47 41 24 26 30 41")
PATCH_Z = numbers("8406 2342 8187 8459 4795 3516 4796 10238")
PATCH_Y = numbers("-1200 2601 -2705 1982 -1290 351 -638 -2719")
LSAT = numbers("576 635 558 578 666 580 555 661 651 605 653 575 545 572 594")
GPA = numbers("3.39 3.30 2.81 3.03 3.44 3.07 3.00 3.43 3.36 3.13 3.12 2.74 2.76 2.88 2.96")
TREATED = numbers("94 197 16 38 99 141 23")
CONTROL = numbers("52 104 146 10 50 31 40 27 46")


def skewed(*shape, seed=0):
    return np.random.default_rng(seed).lognormal(sigma=0.6, size=shape)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def autoregressive(n, slope, seed=0):
    from scipy.signal import lfilter

    return lfilter([1], [1, -slope], normal(n + 200, seed=seed))[200:]


def close(actual, expected, rtol=1e-9, atol=1e-12, equal_nan=False):
    """NaN is a failure, unless the test says that it expects some."""
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=equal_nan)


def same_interval(a, b, rtol=1e-9):
    for name in ("estimate", "low", "high", "standard_error"):
        close(jax.tree.leaves(getattr(a, name)), jax.tree.leaves(getattr(b, name)), rtol)


def same_law(a, b):
    """Two sets of replicates pass a Kolmogorov–Smirnov test at the level 10⁻⁴."""
    from scipy.stats import ks_2samp

    assert ks_2samp(np.round(a, 9), np.round(b, 9), method="asymp").pvalue > 1e-4


def naive_replicates(function, *data, count, rng):
    rows = jaxci.bootstrap_indices(len(data[0]), count, rng=rng)
    return np.array([function(*(item[chosen] for item in data)) for chosen in rows])


def naive_leave_out(function, *data, groups=None):
    groups = range(len(data[0])) if groups is None else groups
    return np.array([function(*(np.delete(item, g, axis=0) for item in data)) for g in groups])


def naive_acceleration(*leave_out):
    scores = np.concatenate([(v.mean(axis=0) - v) * (len(v) - 1) / len(v) for v in leave_out])
    return (scores**3).sum(axis=0) / (6 * (scores**2).sum(axis=0) ** 1.5)


# For a test of arithmetic on a handful of rows.
with_few_rows = pytest.mark.filterwarnings("ignore:SAMPLE_TOO_SMALL.*\\Z:jaxci.IntervalWarning")


def quietly(call, /, *args, **options):
    with warnings.catch_warnings(action="ignore", category=jaxci.IntervalWarning):
        return call(*args, **options)


def flags_of(method, statistic, /, *data, **options):
    """The names of the flags on any output."""
    if method is jaxci.bootstrap:
        options = {"n_resamples": 499, "rng": 0, "method": "percentile", **options}
    status = jax.tree.leaves(quietly(method, statistic, *data, **options).status)
    return {flag.name for flag in jaxci.Status if any(np.any(s & flag.value) for s in status)}


def replicates_of(statistic, *data, count=64, rng=0, **options):
    options = {"n_resamples": count, "rng": rng, "method": "normal", **options}
    return quietly(jaxci.bootstrap, statistic, *data, **options).replicates


@contextlib.contextmanager
def all_compiled():
    """Leave no work to NumPy, however little there is."""
    with mock.patch.object(tiers, "MOST_SECONDS", 0):
        yield


@contextlib.contextmanager
def in_numpy():
    """Leave small work to NumPy, and give the lists of what is traced and what is compiled."""
    traced, compiled = [], []

    def note(event, seconds, fun_name="", **_):
        if event == BEFORE_COMPILING:
            compiled.append(fun_name)
        elif event.endswith("jaxpr_trace_duration"):
            traced.append(fun_name)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        with mock.patch.object(tiers, "MOST_SECONDS", _MOST_SECONDS):
            yield traced, compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def as_on_an_accelerator():
    """Take the code path of a GPU for work of any size, on whatever device there is."""
    return rehearsal(jax.devices()[0])


@contextlib.contextmanager
def in_an_accelerators_form():
    """For a kernel that a test calls directly."""
    with as_on_an_accelerator(), on_the_card():
        yield


_PRELUDE = """
import jax, jax.numpy as jnp, numpy as np, jaxci
from jaxci import schemes, stats
def peak_mb():
    import resource, sys
    if sys.platform == "linux":  # ru_maxrss would include the parent's
        return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
"""


def start_python(code, *args, **options):
    flag = "jax_disable_most_optimizations"
    prelude = f"{_PRELUDE}jax.config.update({flag!r}, {jax.config.read(flag)})\n"
    command = [sys.executable, "-c", prelude + textwrap.dedent(code), *map(str, args)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=ROOT, text=True, **pipes, **options)


def run_python(code, seconds=600, **options):
    """The output of a fresh process, which is killed if it takes too long."""
    process = start_python(code, **options)
    try:
        out, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out


host_exponential = jaxci.host_simulator(lambda rng, size: rng.exponential(size=size))
either = pytest.mark.parametrize(
    "simulator", [jax.random.exponential, host_exponential], ids=["jax", "host"]
)


def covered(scheme, simulator):
    def procedure(key, sets):
        return jaxci.bootstrap(np.mean, sets[0], scheme=scheme, n_resamples=499, rng=key)

    return jaxci.coverage(procedure, simulator, truth=0, n=1, n_experiments=1000, rng=0).estimate
