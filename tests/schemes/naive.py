"""Holds a scheme to its own draw: the guarantees, and each kernel against NumPy on its weights."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci import stats
from jaxci._data.preparation import prepare
from jaxci._designs import Design
from jaxci._execution import make_seed
from jaxci._kernels.draws import ListDraw
from tests.support import as_on_an_accelerator, close, quietly, skewed

N, RESAMPLES = 48, 64
x = skewed(N)


def variance(w):
    return np.average((x - np.average(x, weights=w)) ** 2, weights=w) * w.sum() / (w.sum() - 1)


def median(w):
    order = np.argsort(x)
    return x[order][np.searchsorted(np.cumsum(w[order]), np.ceil(w.sum().round() / 2) - 0.5)]


def total_and_mean(v):
    return jnp.stack([v.sum(), v.mean()])


# A total shows a wrong size, which a mean would hide. The first kernel of each is its fastest.
STATISTICS = {
    "sums": (total_and_mean, lambda w: [w @ x, w @ x / w.sum()], ("means", "gather", "host")),
    "moments": (stats.var, variance, ("means", "weights", "gather", "host")),
    "ranks": (stats.quantile(0.5), median, ("weights", "gather", "host")),
}
MODES = {"cpu": contextlib.nullcontext, "accelerator": as_on_an_accelerator}


def drawn(scheme, ids=range(RESAMPLES)):
    """The scheme's sampling, and each resample's count of each unit and of each row."""
    with jax.enable_x64(True):
        design = Design.of(prepare([x]), scheme)
        resamples = design.resamples(make_seed(0).bits)
        (counts,) = jax.jit(resamples.unit_counts)(np.array(ids))
    (sampling,), counts = design.samplings, np.asarray(counts)
    return sampling, counts, counts[:, sampling.units.unit_of_each_row()]


def method_for(sampling):
    """One that needs no acceleration."""
    return (*sampling.terms.methods, "normal")[0]


def check_guarantees(scheme):
    sampling, counts, _ = drawn(scheme)
    stated, totals = sampling.draw.guarantees(), counts.sum(axis=1).round(9)
    assert counts.shape == (RESAMPLES, sampling.units.count) and (counts >= 0).all()
    close(drawn(scheme, range(RESAMPLES)[::-1])[1], counts[::-1])  # each follows its own stream
    assert stated.totals[0] <= totals.min() and totals.max() <= stated.totals[1]
    assert (stated.totals[0] == stated.totals[1]) == (np.ptp(totals) == 0)
    assert stated.whole_counts == (counts == counts.round()).all()
    # Units in a run come and go together. Others compete for places, or are independent.
    moves = counts - counts.mean(axis=0)
    together = (moves[:, 1:] * moves[:, :-1]).mean() / moves.var()
    assert stated.keeps_order == (together > 0.25)
    assert 1 <= stated.pieces <= totals.mean() * 1.1
    assert not stated.keeps_order or stated.pieces < totals.mean() / 2


def check_spread(scheme, even=True, variance=1):
    """Each unit is drawn as often as its share says, with this many times sampling's variance."""
    sampling, counts, _ = drawn(scheme, range(4000))
    share = (
        np.ones(counts.shape[1])
        if sampling.units.frequencies is None
        else sampling.units.frequencies
    )
    expected = counts.sum(axis=1).mean() * share / share.sum()
    error = (variance * expected / 4000) ** 0.5
    assert not even or (abs(counts.mean(axis=0) - expected) <= 4.5 * error).all()
    # A fixed total takes 1/m off the variance of m equal pieces, and 2/m if their lengths vary.
    assert 0.7 < counts.var(axis=0).sum() / expected.sum() / variance < 1.05


def check_kernels(scheme, name, mode="cpu"):
    """Each kernel gives NumPy's values, or refuses for a reason that the counts bear out."""
    sampling, _, weights = drawn(scheme)
    statistic, naive, kernels = STATISTICS[name]
    listed = isinstance(sampling.draw, ListDraw) and not sampling.units.clustered
    possible = {"gather": listed and np.ptp(weights.sum(axis=1)) == 0}
    possible["host"] = (weights == weights.round()).all()
    options = {"scheme": scheme, "n_resamples": RESAMPLES, "rng": 0}
    options["method"] = method_for(sampling)
    expected, estimate = np.array(list(map(naive, weights))), np.array(naive(np.ones(N)))
    if sampling.shrink != 1:
        expected = estimate + sampling.shrink * (expected - estimate)
        if name == "sums":
            with pytest.raises(ValueError, match="grows with"):
                jaxci.bootstrap(statistic, x, **options)
            return
    for kernel in kernels:
        with MODES[mode]():
            if not possible.get(kernel, True):
                with pytest.raises(ValueError, match="cannot compute"):
                    jaxci.bootstrap(statistic, x, kernel=kernel, **options)
                continue
            result = quietly(jaxci.bootstrap, statistic, x, kernel=kernel, **options)
        assert result.kernel == kernel
        close(result.replicates, expected)
