"""Every scheme on every kernel, against NumPy on the weights that its draw gives."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci import schemes, stats
from jaxci._designs import Scheme
from jaxci._execution import make_seed
from jaxci._kernels.words import replicate_keys
from tests.schemes import naive
from tests.support import close, quietly, replicates_of

pytestmark = pytest.mark.compiles_much

ids = np.random.default_rng(0).integers(20, size=naive.N)

# A new scheme goes here, once for each way in which it draws.
SCHEMES = {
    "rows": None,
    "strata": schemes.Strata(ids % 3),
    "clusters": schemes.Clusters(ids),
    "clusters in strata": schemes.Clusters(ids, strata=ids % 2),
    "frequencies": schemes.Frequencies(ids % 4 + (ids > 1)),
    "circular": schemes.Blocks(7),
    "moving": schemes.Blocks(7, "moving"),
    "stationary": schemes.Blocks(6.5, "stationary"),
    "poisson": schemes.Poisson(),
    "bayesian": schemes.Bayesian(),
    "rescaled": schemes.Rescaled(strata=ids % 3),
    "rescaled pairs": schemes.Rescaled(np.arange(naive.N) // 2, np.arange(naive.N) // 4),
    "multiway": schemes.Multiway(ids, ids[::-1] % 12),
    "subsample": schemes.Subsample(),
    "subsample with replacement": schemes.Subsample(20, rate=1, replace=True),
}
# A product of two counts varies more than one, and a draw without replacement less.
VARIANCES = {SCHEMES["multiway"]: 3, SCHEMES["subsample"]: 1 - 14 / naive.N}
WILD = schemes.Wild(ids)  # it keeps every row, and has tests of its own
MODEL = schemes.Parametric(lambda key, v: v.mean() * jax.random.exponential(key, v.shape))
every_scheme = pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)


def test_no_scheme_is_left_out():
    def below(kind):
        return {kind}.union(*map(below, kind.__subclasses__()))

    ours = {kind for kind in below(Scheme) if kind.__module__.startswith("jaxci.")}
    concrete = {kind for kind in ours if not inspect.isabstract(kind)}
    assert concrete == {type(each) for each in (*SCHEMES.values(), MODEL, WILD) if each}
    assert concrete == {getattr(schemes, name) for name in schemes.__all__}


@every_scheme
@pytest.mark.mostly_slow
def test_a_draw_keeps_its_guarantees_and_its_law(scheme):
    naive.check_guarantees(scheme)
    even = scheme is not SCHEMES["moving"]  # which slights the ends
    naive.check_spread(scheme, even, VARIANCES.get(scheme, 1))


@every_scheme
@pytest.mark.parametrize(
    ("statistic", "mode"),
    [
        ("sums", "cpu"),
        pytest.param("sums", "accelerator", marks=pytest.mark.slow),
        pytest.param("moments", "cpu", marks=pytest.mark.slow),
        pytest.param("ranks", "cpu", marks=pytest.mark.slow),
    ],
)
def test_every_kernel_agrees_with_naive_weights(scheme, statistic, mode):
    naive.check_kernels(scheme, statistic, mode)


@pytest.mark.parametrize("name", [*list(SCHEMES)[1:], "model"])
def test_the_order_kernel_is_for_the_ordinary_bootstrap_alone(name):
    with pytest.raises(ValueError, match="cannot compute"):
        jaxci.bootstrap(stats.median, naive.x, scheme=SCHEMES.get(name, MODEL), kernel="order")


@pytest.mark.slow
def test_a_model_runs_on_the_kernels_that_take_rows():
    with jax.enable_x64(True):
        keys = replicate_keys(make_seed(0).bits, jnp.arange(8))
        sets = naive.x.mean() * np.asarray([jax.random.exponential(k, (naive.N,)) for k in keys])
    for kernel in ("gather", "host"):
        found = replicates_of(stats.var, naive.x, scheme=MODEL, kernel=kernel, count=8)
        close(found, sets.var(axis=1, ddof=1))
    for kernel in ("means", "weights"):
        with pytest.raises(ValueError, match="cannot compute"):
            quietly(jaxci.bootstrap, stats.var, naive.x, scheme=MODEL, kernel=kernel)


@every_scheme
@pytest.mark.slow
def test_a_function_is_rewritten_to_the_same_values(scheme):
    sampling, _, weights = naive.drawn(scheme)
    means = weights @ naive.x / weights.sum(axis=1)
    expected = (weights @ naive.x**2 / weights.sum(axis=1) - means**2) ** 0.5 / means
    options = {"scheme": scheme, "kernel": "weights", "method": naive.method_for(sampling)}
    found = replicates_of(lambda v: v.std() / v.mean(), naive.x, **options)
    estimate = naive.x.std() / naive.x.mean()
    close(found, estimate + sampling.shrink * (expected - estimate))
