"""The self-test, with the accelerator's code forced on the CPU, and devices that lack float64."""

import contextlib
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import jaxci
from jaxci import selftest
from jaxci._execution import placement
from jaxci._kernels import rows
from tests.support import ROOT, as_on_an_accelerator, close, skewed


def test_an_accelerator_gets_its_own_arrays_too(capsys):
    with as_on_an_accelerator():
        assert selftest.main(["influence"]) == 0
    table = capsys.readouterr().out
    assert "for an accelerator" in table and "influence values, data on the device" in table


@pytest.mark.slow
def test_the_command_runs():
    command = [sys.executable, "-m", "jaxci.selftest", "99 rows"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    assert "1 of 1 passed" in done.stdout


@pytest.mark.parametrize(
    ("row", "fault"), [("99 rows", lambda t: t * 1.001), ("Clusters", lambda t: t * 1.2)]
)
@pytest.mark.mostly_slow
def test_a_wrong_kernel_fails_its_row(row, fault, capsys):
    summer = rows.Rows.summer
    with mock.patch.object(rows.Rows, "summer", lambda s, t, mode: summer(s, fault(t), mode)):
        assert selftest.main([row]) == 1
    assert "**differs from NumPy**" in capsys.readouterr().out


def test_an_error_fails_its_row_and_the_rest_go_on(capsys):
    with mock.patch.object(jaxci, "leave_one_out", side_effect=RuntimeError("no\nsuch | call")):
        assert selftest.main(["values"]) == 1
    table = capsys.readouterr().out
    assert "**RuntimeError: no such / call**" in table
    assert "1 of 2 passed" in table


@contextlib.contextmanager
def on_a_device(put):
    """An accelerator that treats a float64 in this way."""
    with as_on_an_accelerator():
        placement.has_float64.cache_clear()
        with mock.patch.object(jax, "device_put", put):
            placement.has_float64(jax.devices()[0])
        try:
            yield
        finally:
            placement.has_float64.cache_clear()


@pytest.mark.parametrize(
    "put", [lambda x, device: np.float32(x), mock.Mock(side_effect=RuntimeError("no f64"))]
)
def test_a_device_without_float64_is_refused_and_jit_is_a_remedy(put):
    x = skewed(50)
    with on_a_device(put):
        with pytest.raises(TypeError, match=r"no float64.*default_device.*jax\.jit"):
            jaxci.bootstrap(lambda x: x.mean(), x)
        for call in (jaxci.bootstrap, jaxci.delta, jaxci.jackknife):
            with pytest.raises(TypeError, match="no float64"):
                call(lambda x: x.mean(), jax.numpy.tile(x, 2))
        with pytest.raises(TypeError, match="no float64"):
            jaxci.simulate(jax.random.normal, 10, rng=0)
        in_32_bits = jax.jit(lambda x: jaxci.delta(np.mean, x).standard_error)(x)
    close(in_32_bits, x.std(ddof=1) / 50**0.5, rtol=1e-5)
