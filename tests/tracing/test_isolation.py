"""No tracer or proxy outlives a call."""

import collections
import functools
import logging
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxci
from tests.support import close, replicates_of, skewed

X = skewed(40)
LAST = None
CONFIG = types.ModuleType("config")


class Slotted:
    __slots__ = ("value",)


def is_real(value):
    return isinstance(value, np.floating | jax.Array) and not isinstance(value, jax.core.Tracer)


def by_proxies(x):
    return x.mean()


def by_jax(x):
    return jnp.einsum("i->", x) / len(x)


@pytest.mark.parametrize("mean", [by_proxies, by_jax])
def test_objects_keep_real_values(mean):
    class Model:
        def fit(self, x, defaults={}):  # noqa: B006
            global LAST
            nonlocal cell
            self.mean_ = Model.shared = slotted.value = local.value = mean(x)
            LAST = CONFIG.value = cell = defaults[len(x)] = self.mean_
            self.remember(self.mean_)
            return self.mean_

        def remember(self, value):
            history.append(
                {"mean": value, "text": f"{value}"} if mean is by_jax else {"mean": value}
            )
            recent.append(value)

    model, slotted, local, cell = Model(), Slotted(), threading.local(), None
    history, recent = [], collections.deque(maxlen=2)
    close(jaxci.delta(model.fit, X).standard_error, X.std(ddof=1) / 40**0.5)
    left = [model.mean_, Model.shared, slotted.value, local.value, LAST, CONFIG.value, cell]
    kept = [*Model.fit.__defaults__[0].values(), *recent, *(each["mean"] for each in history)]
    assert all(map(is_real, left + kept))
    close(left, X.mean())  # and not that of a trial resample


def test_so_does_a_cache_of_functools():
    @functools.cache
    def ones(n):
        return jnp.ones(n)

    replicates_of(lambda x: jnp.einsum("i,i", ones(len(x)), x), X)
    assert all(is_real(ones(n)) for n in (40, 81))


def test_also_when_the_trace_fails_and_in_every_kind_of_function():
    seen = []

    def noting(value):
        seen.append(value)
        return value

    jaxci.leave_one_out(lambda x: np.sort(noting(x.mean()) * x)[3], X)
    jaxci.propagate(lambda p: noting(p[0]), [1.0], [[1.0]])
    jaxci.delta(jaxci.of_means(noting), X)
    jaxci.delta(jaxci.weighted(lambda w, x: noting(w @ x)), X)
    jaxci.simulate(lambda key: noting(jax.random.normal(key)), 2, rng=0)
    assert seen and all(map(is_real, seen))


@pytest.mark.parametrize("mean", [by_proxies, by_jax])
def test_logs_and_prints_show_only_numbers(mean, caplog, capsys):
    def function(x):
        logging.getLogger("user").warning("%.3f", value := mean(x))
        print(value)
        return value

    outlets = sys.stdout, sys.stderr, logging.getLogRecordFactory()
    close(jaxci.delta(function, X).estimate, X.mean())
    printed, errors = capsys.readouterr()
    close([float(caplog.messages[0]), float(printed.split()[0])], X.mean(), 1e-3)
    assert all(float(text) > 0 for text in [*caplog.messages, *printed.split()]) and not errors
    assert outlets == (sys.stdout, sys.stderr, logging.getLogRecordFactory())


@pytest.mark.parametrize("mean", [by_proxies, by_jax])
def test_nor_does_text_or_a_table_or_a_file_get_anything_else(mean, tmp_path):
    notes, table = [], pd.DataFrame({"mean": []}, dtype=object)

    def noting(x):
        table.loc[len(table)] = [value := mean(x)]
        notes.append(f"{value}")
        return value

    def writing(x):
        with open(tmp_path / "log", "a") as log:
            print(value := mean(x), file=log)
        return value

    for function in (noting, writing):
        close(replicates_of(function, X), replicates_of(np.mean, X))
    lines = (tmp_path / "log").read_text().splitlines()
    assert min(map(float, [*notes, *table["mean"], *lines])) > 0


def test_another_thread_is_neither_silenced_nor_undone(caplog):
    done = []

    def work():
        done.append(len(done))
        logging.getLogger("other").warning("done")

    def function(x):
        if x.__class__ is not np.ndarray:
            thread = threading.Thread(target=work)
            thread.start()
            thread.join()
        return x.mean()

    jaxci.delta(function, X)
    assert done == [0] and caplog.messages == ["done"]
