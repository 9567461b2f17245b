"""The mode of a call is decided once, and anew for a call within it."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci._mode import Mode, mode
from tests.support import close, run_python, skewed

x = skewed(300)


@pytest.mark.parametrize("method", [jaxci.bootstrap, jaxci.jackknife, jaxci.delta])
def test_a_call_decides_once_on_all_its_threads(method):
    with mock.patch.object(Mode, "decide", wraps=Mode.decide) as decide:
        method(lambda v: v.std() / v.mean(), x)
    assert decide.call_count == 1


def test_the_mode_follows_the_callers_transformation():
    seen = []

    def statistic(v):
        seen.append((mode().traced, mode().under_jit, mode().x64))
        return v.mean()

    def call(v):
        return jaxci.delta(statistic, v).low

    wanted = {
        call: (False, False, True),
        jax.jit(call): (True, True, False),
        jax.grad(call): (True, False, False),
    }
    for function, expected in wanted.items():
        seen.clear()
        function(x.astype(np.float32))
        assert set(seen) == {expected}


def test_a_jit_inside_a_function_on_the_host_gets_its_own_mode():
    inner = jax.jit(lambda v: jaxci.Moments.of(v).variance + jaxci.stats.median(v))
    result = jaxci.sectioning(lambda v: float(inner(jnp.asarray(v))), x, sections=2)
    close(result.section_estimates, [v.var(ddof=1) + np.median(v) for v in np.split(x, 2)])


def test_a_call_that_compiles_nothing_does_not_start_jax():
    started = run_python("""
        jaxci.mean_interval([1.0, 2.0, 4.0])
        print(bool(jax._src.xla_bridge._backends))
    """)
    assert started.split() == ["False"]
