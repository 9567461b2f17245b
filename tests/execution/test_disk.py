"""Fixed kernels are kept in a private, bounded folder, whose faults cost only time."""

import errno
import os
import platform
import stat
from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.tree_util import Partial
from scipy.stats import trim_mean

import jaxci
from jaxci import schemes, stats
from jaxci._execution import compiling, disk, fixed_kernels, tiers
from jaxci._kernels.rows import Rows
from tests.support import (
    as_on_an_accelerator,
    in_numpy,
    replicates_of,
    run_python,
    skewed,
    start_python,
)

X = skewed(500) + 12345.678


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "kernels"))
    monkeypatch.setattr(tiers, "_ALL_JOBS", 0)
    use_jaxs_cache(False)
    yield tmp_path / "kernels"
    use_jaxs_cache(True)
    compiling._fixed_kernel.cache_clear()


def use_jaxs_cache(wanted):
    jax.config.update("jax_enable_compilation_cache", wanted)
    compilation_cache.reset_cache()


def afresh(statistic=np.mean, x=X, **options):
    """The replicates, and the compilations, as in a process that has loaded nothing yet."""
    compiling._fixed_kernel.cache_clear()
    with in_numpy() as (_, compiled):
        return replicates_of(statistic, x, **options), len(compiled)


def test_another_statistic_of_other_data_loads_the_kernel(folder):
    replicates, compiled = afresh()
    assert compiled == 1 and len(list(folder.iterdir())) == 1
    again, compiled = afresh()
    assert compiled == 0 and np.array_equal(again, replicates)
    assert afresh(lambda x: np.exp(np.log(x).mean()), X[:400])[1] == 0


def test_an_accelerators_kernels_are_kept_apart_from_the_cpus(folder):
    afresh()
    with as_on_an_accelerator():
        replicates, compiled = afresh()
        again, none = afresh()
    assert (compiled > 0, none) == (True, 0) and np.array_equal(again, replicates)
    assert len(list(folder.iterdir())) == 1 + compiled


def test_a_long_job_on_counts_is_kept_without_its_g(folder):
    with mock.patch.object(tiers, "MOST_SECONDS", 1e-9):
        replicates_of(lambda x: np.log(trim_mean(x, 0.1)), X)
    assert len(list(folder.iterdir())) == 1


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="there are no owners")
def test_it_is_private_and_holds_nothing_of_the_user(folder):
    afresh(lambda x: (x.mean() - 98765.4321) / x.std(), scheme=schemes.Blocks(5))
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700 and list(folder.iterdir())
    for path in folder.iterdir():
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        for secret in (X[0].tobytes(), np.float64(98765.4321).tobytes(), b"98765.43", b"12345.6"):
            assert secret not in path.read_bytes()


def test_a_program_with_the_users_code_is_not_kept(folder):
    afresh(jaxci.root(lambda mean, x: x - mean, 12346.0))
    assert not folder.exists()
    for part in (lambda: 0, Partial(partial(abs)), {"a label": 1}, np.ones(2), stats.mean):
        assert fixed_kernels.description_of(part) is None
    assert fixed_kernels.description_of(Rows(5)) != fixed_kernels.description_of(Rows(6))


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "changed": lambda path: path.write_bytes(path.read_bytes().replace(b"\x90", b"\x91")),
    "no kernel": lambda path: disk.write(path.stem, b"not a pickle"),
    "open to others": lambda path: path.chmod(0o666),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.mostly_slow
def test_a_damaged_file_is_replaced(folder, damage):
    replicates, _ = afresh()
    DAMAGE[damage](next(folder.iterdir()))
    again, compiled = afresh()
    assert compiled == 1 and np.array_equal(again, replicates)
    assert afresh()[1] == 0


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace"])
def test_a_folder_that_cannot_be_written_is_left_empty(folder, code, step):
    with mock.patch(step, side_effect=OSError(code, os.strerror(code))):
        disk.write("kernel", b"code")
    assert not list(folder.iterdir()) and disk.read("kernel") is None


def test_a_file_in_place_of_the_folder_costs_only_time(folder):
    folder.write_text("in the way")
    assert afresh()[1] == 1 and folder.read_text() == "in the way"


def test_a_user_without_a_home_folder_keeps_nothing(monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, "~no-such-user/kernels")
    disk.write("kernel", b"code")
    assert not disk.has("kernel") and disk.read("kernel") is None


def test_those_that_were_used_longest_ago_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        disk.write(name, bytes(1000))
        os.utime(next(folder.glob(f"{name}.*")), (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    assert disk.read("a") == bytes(1000)
    disk.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_other_versions_or_another_processor_get_their_own(folder):
    afresh()
    with mock.patch.object(fixed_kernels, "_setting", lambda: "another machine"):
        assert afresh()[1] == 1
    setting = fixed_kernels._setting()
    assert jax.__version__ in setting and platform.machine() in setting


_SCRIPT = """
    from jaxci._jax_internals import BEFORE_COMPILING
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: events.append(e))
    x = np.random.default_rng(0).normal(size=20_000)
    print(jaxci.bootstrap(np.mean, x, n_resamples=99, rng=0).low, events.count(BEFORE_COMPILING))
"""


@pytest.mark.slow
def test_it_works_beside_jaxs_own_cache(tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    both = {**os.environ, **own, disk.VARIABLE: str(tmp_path / "kernels")}
    lows = {run_python(_SCRIPT, env=env).split()[0] for env in ({**os.environ, **own}, both, both)}
    assert len(lows) == 1


@pytest.mark.slow
def test_processes_share_the_users_own_folder_unless_it_is_turned_off(tmp_path):
    home = {name: str(tmp_path) for name in ("HOME", "XDG_CACHE_HOME")}
    off = {**os.environ, **home}
    low, compiled = run_python(_SCRIPT, env=off).split()
    assert compiled == "1" and not list(tmp_path.iterdir())
    usual = {name: value for name, value in off.items() if name != disk.VARIABLE}
    racing = [start_python(_SCRIPT, env=usual) for _ in range(3)]
    assert [each.communicate(timeout=300)[0].split()[0] for each in racing] == [low] * 3
    assert len(list(tmp_path.glob("**/jaxci/*"))) == 1
    assert run_python(_SCRIPT, env=usual).split() == [low, "0"]
