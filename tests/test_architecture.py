"""The recipes of the architecture page, followed to the letter, give the right answers."""

import re

import numpy as np
import pytest
import scipy.stats
from pytest import approx

import jaxci
from jaxci._statistics.builtin import exported
from tests.schemes import naive
from tests.support import (
    ROOT,
    close,
    naive_leave_out,
    naive_replicates,
    quietly,
    replicates_of,
    skewed,
)

PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
x = skewed(200)


def follow(heading, edit=lambda code: code):
    """The names that a recipe's code defines, when it is run as a file of its own."""
    names = {}
    exec(edit(re.search(rf"### {heading}\n.*?```python\n(.*?)```", PAGE, re.S)[1]), names)
    return names


def test_the_scheme_has_the_error_of_its_size():
    scheme = follow("A scheme")["Smaller"](50)
    result = jaxci.bootstrap(np.mean, x, scheme=scheme, n_resamples=20_000, rng=0)
    assert (result.kernel, result.method) == ("means", "percentile")
    assert result.standard_error == approx(x.std() / 50**0.5, rel=4 / 40_000**0.5)
    with pytest.raises(ValueError, match="Smaller: its resamples"):
        result.interval("bca")
    with pytest.raises(ValueError, match="needs bootstrap"):
        jaxci.delta(np.mean, x, scheme=scheme)


@pytest.mark.parametrize("statistic", naive.STATISTICS)
@pytest.mark.mostly_slow
def test_the_scheme_serves_every_kernel(statistic):
    scheme = follow("A scheme")["Smaller"](12)
    naive.check_guarantees(scheme)
    naive.check_spread(scheme)
    naive.check_kernels(scheme, statistic)


@pytest.mark.parametrize(
    ("old", "new", "missing"),
    [
        ("def guarantees", "def other", "guarantees"),
        ("totals=(self.size, self.size), ", "", "totals"),
        (", no_acceleration=why_not", "", "no_acceleration"),
    ],
)
def test_what_a_scheme_forgets_is_an_error(old, new, missing):
    scheme = follow("A scheme", lambda code: code.replace(old, new))["Smaller"](50)
    with pytest.raises(TypeError, match=missing):
        jaxci.bootstrap(np.mean, x, scheme=scheme, rng=0)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("totals=(self.size, self.size)", "totals=(self.n, self.n)"),
        ("whole_counts=True", "whole_counts=False"),
        ("keeps_order=False", "keeps_order=True"),
        ("pieces=self.size", "pieces=self.n"),
        ("word(states[:, None],", "word(jnp.arange(len(states), dtype=states.dtype)[:, None],"),
        ("jnp.arange(self.size)), self.n)", "jnp.arange(self.size)), self.n - 1)"),
    ],
)
def test_a_false_guarantee_or_a_faulty_draw_is_caught(old, new):
    scheme = follow("A scheme", lambda code: code.replace(old, new))["Smaller"](12)
    with pytest.raises(AssertionError):
        naive.check_guarantees(scheme)
        naive.check_spread(scheme)


def mean_difference(v):
    return np.abs(v[:, None] - v).mean()


@pytest.fixture(scope="module")
def added():
    return exported(follow("A reduction")["mean_difference"])()


def test_the_reduction_gives_the_plain_values(added):
    expected = naive_replicates(mean_difference, x, count=64, rng=0)
    for kernel in ("weights", "gather"):
        close(replicates_of(added, x, kernel=kernel), expected)
    close(jaxci.leave_one_out(added, x), naive_leave_out(mean_difference, x))
    distances = np.abs(x[:, None] - x).mean(axis=1)
    close(jaxci.influence(added, x), 2 * (distances - mean_difference(x)))


@pytest.mark.parametrize("method", ["delta", "bootstrap", "jackknife", "abc", "sectioning"])
@pytest.mark.mostly_slow
def test_the_reduction_works_inside_a_function_and_in_groups(added, method):
    group, method = np.arange(len(x)) % 2, getattr(jaxci, method)
    result = quietly(method, lambda v: added(v) / (2 * v.mean()), x, by=group)
    plain = getattr(result, "plug_in", result.estimate)
    close(plain, [mean_difference(v) / (2 * v.mean()) for v in (x[::2], x[1::2])])
    if method is jaxci.bootstrap:
        assert result.kernel == "weights"
    else:
        gini = quietly(method, jaxci.stats.gini, x[1::2])
        close(result.standard_error[1], gini.standard_error, 1e-7)


def test_the_method_gives_the_t_interval():
    delta_t = follow("A method")["delta_t"]
    expected = lambda v: scipy.stats.ttest_1samp(v, 0).confidence_interval()
    close(delta_t(np.mean, x).confidence_interval, expected(x))
    grouped = delta_t(np.mean, x, by=np.arange(len(x)) >= 60)
    close(np.transpose(grouped.confidence_interval), [expected(x[:60]), expected(x[60:])])


def test_the_files_and_names_on_the_page_exist():
    prose = re.sub(r"```.*?```", "", PAGE, flags=re.S)
    for path in re.findall(r"`([\w/]+\.py)`", prose):
        assert (ROOT / path).exists() or (ROOT / "jaxci" / path).exists(), path
    for name, path in re.findall(r"`(\w+)(?:\(\))?`\s+in\s+`(_[\w/]+\.py)`", prose):
        source = (ROOT / "jaxci" / path).read_text(encoding="utf-8")
        assert re.search(rf"^(def |class )?{name}\b", source, re.M), name
