"""Names for the docstring examples, and settings that all tests share."""

import collections
import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import jaxci
from jaxci._execution import disk, eviction, tiers

gc.set_threshold(100_000)  # tracing makes many small objects, and collecting them often is slow
eviction.MOST_COMPILATIONS = 10**9  # code is dropped between files, and never within a test
os.environ[disk.VARIABLE] = "off"  # also in the processes that tests start
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--redraw", action="store_true", help="save the pictures of the manual's code")
    parser.addoption("--compiled", help="a folder in which runs and workers share compiled code")
    parser.addoption("--compile-all", action="store_true", help="leave no work to NumPy's tier")


def pytest_configure(config):
    """Not through the environment, so that a process that a test starts is as a user's is."""
    if config.getoption("compile_all"):
        tiers.MOST_SECONDS = 0
    if folder := config.getoption("compiled"):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = collections.Counter()
    for item in items:
        test = getattr(item, "function", item)  # a doctest has none
        if item.get_closest_marker("mostly_slow") and cases[test] % 10:
            item.add_marker("slow")
        if item.get_closest_marker("slow") and cases[test] % 5:
            item.add_marker("further_case")
        cases[test] += 1


@pytest.fixture(autouse=True, scope="session")
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(
        np=np, jnp=jnp, jax=jax, jaxci=jaxci, stats=jaxci.stats, schemes=jaxci.schemes
    )


@pytest.fixture(autouse=True)
def _start_in_numpy():
    """So that what a test compiles does not follow from the tests before it."""
    tiers.forget()


@pytest.fixture(autouse=True)
def _compile_less(request):
    marks = {mark.name for mark in request.node.iter_markers()}
    jax.config.update("jax_disable_most_optimizations", {"slow", "compiles_much"} <= marks)


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_code():
    """Each compiled program holds memory maps, of which a process may have 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
