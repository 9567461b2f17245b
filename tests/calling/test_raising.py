"""A function on the host that raises on some resamples, or takes long."""

import sys
import time
import traceback

import numpy as np
import pytest

import jaxci
from jaxci import schemes
from jaxci._execution import progress
from tests.support import close, naive_replicates, normal, quietly

X = normal(60)


def needs_one_of(count):
    def mean(x, axis=-1):
        if not np.isin(x, X[:count]).any(axis=axis).all():
            raise np.linalg.LinAlgError("Singular matrix")
        return np.mean(x, axis)

    return mean


def run(function, x=X, **options):
    options = {"n_resamples": 400, "rng": 0, "kernel": "host", "vectorized": False, **options}
    return jaxci.bootstrap(function, x, **options)


@pytest.mark.parametrize(
    "options", [{}, {"vectorized": True}, pytest.param({"workers": 2}, marks=pytest.mark.slow)]
)
def test_a_few_errors_are_failed_replicates_and_the_warning_shows_the_first(options):
    lacks = naive_replicates(lambda x: not np.isin(x, X[:3]).any(), X, count=400, rng=0)
    message = rf"\({lacks.sum()} of 400; the first error was LinAlgError: Singular matrix\)"
    with pytest.warns(jaxci.IntervalWarning, match=message):
        result = run(needs_one_of(3), **options)
    means = naive_replicates(np.mean, X, count=400, rng=0)
    close(result.replicates, np.where(lacks, np.nan, means), equal_nan=True)


@pytest.mark.parametrize(
    "options", [{"scheme": schemes.Clusters(np.arange(60) // 2)}, {"by": X > 9}]
)
def test_so_they_are_in_clusters_and_groups(options):
    with pytest.warns(jaxci.IntervalWarning, match="the first error was LinAlgError"):
        assert 0 < run(needs_one_of(6 if "scheme" in options else 3), **options).n_failed < 40


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_errors_on_over_a_tenth_are_raised_from_the_users_line(workers):
    with pytest.raises(np.linalg.LinAlgError, match="over a tenth") as caught:
        run(needs_one_of(1), workers=workers)
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "mean"


def test_an_error_on_the_data_is_raised_at_once():
    with pytest.raises(np.linalg.LinAlgError) as caught:
        run(needs_one_of(0))
    assert "tenth" not in str(getattr(caught.value, "__notes__", ""))


@pytest.mark.parametrize("n", [80, 450, 3000])
def test_bca_adds_at_most_a_fifth_to_the_calls(n):
    def calls(method):
        sizes = []
        quietly(
            run,
            lambda x: (sizes.append(len(x)), x.mean())[1],
            normal(n),
            n_resamples=500,
            method=method,
        )
        return len(sizes)

    assert 80 <= calls("bca") - calls("percentile") <= 100


def slow_mean(x):
    time.sleep(1e-3)
    return x.mean()


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_a_long_run_shows_its_progress_and_names_workers(place, capsys, monkeypatch):
    def shown(**options):
        quietly(run, slow_mean, n_resamples=50, **options)
        return capsys.readouterr().err

    monkeypatch.setattr(progress, "DELAY", 0.002)
    monkeypatch.setattr(progress, "LONG_RUN", 0.01)
    assert not shown()  # into a file or a pipe
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    else:
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "resamples" in (text := shown()) and "workers=-1" in text
    assert "groups" in shown(by=X > 0)
    assert not shown(progress=False)
    monkeypatch.setattr(progress, "LONG_RUN", 1e6)
    assert not shown()
