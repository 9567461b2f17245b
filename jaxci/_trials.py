"""What `python -m jaxci.selftest` tries: each kernel, and the same work in plain NumPy."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

import jaxci
from jaxci import metrics, schemes, stats
from jaxci._types import Function

_ROWS, _RESAMPLES = 1000, 4000  # enough to tell an error that is 12% off, in a second or two
_COMPARED = 200  # resamples, where the rows are known and each must agree
_MANY_ROWS = 40_000  # which the means kernel cuts into tiles
# Gaps that pass, in standard errors: rounding in 64 and in 32 bits, and five Monte Carlo errors.
_IN_64_BITS, _IN_32_BITS, _BY_CHANCE = 1e-6, 1e-3, 5 * (2 / _RESAMPLES) ** 0.5


_Ours: TypeAlias = Callable[..., tuple[Any, str]]  # values along axis 0, and their kernel


class Trial(NamedTuple):
    name: str
    ours: _Ours
    data: tuple[Any, ...]  # that it takes
    numpy: Callable[[], Any]  # the first of the same values or, if only the law is shared, as many
    kernel: str = ""
    limit: float = _IN_64_BITS

    @property
    def is_in_law(self) -> bool:
        return bool(self.limit == _BY_CHANCE)

    def holding(self, convert: Function) -> "Trial":
        """With its data in another kind of array."""
        with jax.enable_x64(True):
            return self._replace(data=tuple(map(convert, self.data)))

    def under_jit(self) -> "Trial":
        """In the precision of its data."""
        jitted = jax.jit(lambda *data: self.ours(*data)[0])

        def ours(*data: Any) -> tuple[Any, str]:
            with jax.enable_x64(self.limit != _IN_32_BITS):
                return jitted(*data), ""

        return self._replace(ours=ours, kernel="")


def _mix(z: Any) -> Any:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _word(state: Any, place: Any) -> Any:
    return _mix(state + (place + 1) * np.uint64(0x9E3779B97F4A7C15))


def _rows(n: int) -> Any:
    """The first resamples of `rng=0`, from SplitMix64 written out again."""
    zero, counting = np.zeros(1, np.uint64), partial(np.arange, dtype=np.uint64)
    states = _word(_word(_mix(zero), zero), counting(_COMPARED))
    words = _word(states[:, None], counting((n + 1) // 2))
    return (np.hstack([words & 0xFFFFFFFF, words >> 32])[:, :n] * np.uint64(n) >> 32).astype(int)


def _bootstrap(statistic: Function, *data: Any, **options: Any) -> tuple[Any, str]:
    options = {"n_resamples": _RESAMPLES, "rng": 0, **options}
    result = jaxci.bootstrap(statistic, *data, **options)
    return result.replicates, result.kernel


def _on_rows(
    name: str, kernel: str, statistic: Function, plain: Function, /, *data: Any, **options: Any
) -> Trial:
    def numpy() -> Any:
        return [plain(*(item[rows].astype(float) for item in data)) for rows in _rows(len(data[0]))]

    limit = _IN_32_BITS if data[0].dtype == np.float32 else _IN_64_BITS
    return Trial(name, partial(_bootstrap, statistic, **options), data, numpy, kernel, limit)


def _in_law(name: str, kernel: str, ours: _Ours, one: Function, *data: Any) -> Trial:
    """`one` draws a value from a NumPy generator."""

    def numpy() -> Any:
        generator = np.random.default_rng(1)
        return [one(generator) for _ in range(_RESAMPLES)]

    return Trial(name, ours, data, numpy, kernel, _BY_CHANCE)


def _auc(labels: Any, scores: Any) -> Any:
    others, own = np.sort(scores[labels == 0]), scores[labels == 1]
    return np.mean([others.searchsorted(own, side) for side in ("left", "right")]) / len(others)


def _logit(design: Any, labels: Any) -> Any:
    b = np.zeros(design.shape[1])
    for _ in range(8):
        p = 1 / (1 + np.exp(-design @ b))
        b += np.linalg.solve(design.T * (p * (1 - p)) @ design, design.T @ (labels - p))
    return b


def _of_rows(x: Any, y: Any) -> Iterator[Trial]:
    mean = partial(np.mean, axis=0)
    labels, design = 1.0 * (y > np.median(y)), np.c_[np.ones(len(x)), np.log(x)]
    indices = lambda: (jaxci.bootstrap_indices(len(x), _RESAMPLES, rng=0), "")
    yield Trial("random rows", indices, (), partial(_rows, len(x)))
    yield _on_rows("mean", "means", np.mean, mean, x)
    yield _on_rows("mean of 99 rows", "means", np.mean, mean, x[:99])
    yield _on_rows("mean in float32", "means", np.mean, mean, x.astype(np.float32))
    yield _on_rows("means of 12 columns", "means", stats.mean, mean, np.outer(x, range(1, 13)))
    yield _on_rows("correlation", "means", stats.corr, lambda *a: np.corrcoef(a)[0, 1], x, y)
    trimmed = lambda x: np.sort(x)[len(x) // 10 : -len(x) // 10].mean()
    yield _on_rows("trimmed mean", "weights", stats.trimmed_mean(0.1), trimmed, x)
    yield _on_rows("AUC", "weights", metrics.roc_auc_score, _auc, labels > 0, x)
    fit = lambda *a: np.linalg.lstsq(*a)[0]
    yield _on_rows("least squares", "weights", stats.ols, fit, design, y)
    solved = jaxci.root(lambda b, x, y: x * (y - jax.nn.sigmoid(x @ b)), np.zeros(2))
    yield _on_rows("logistic regression", "weights", solved, _logit, design, labels)
    yield _on_rows("stats.glm", "weights", stats.glm("binomial"), _logit, design, labels)
    gaps = lambda xp, x: xp.diff(xp.sort(x))[100:-100].std()
    few = {"n_resamples": _COMPARED, "method": "percentile"}
    yield _on_rows(
        "a jax.numpy function", "gather", partial(gaps, jnp), partial(gaps, np), x, **few
    )
    yield _on_rows("a function on the host", "host", np.std, np.std, x, kernel="host", **few)
    narrow = x.astype(np.float32)
    jitted = _on_rows("mean under jit, in 32 bits", "", np.mean, mean, narrow).under_jit()
    yield jitted._replace(ours=partial(jitted.ours, narrow), data=())


def _of_laws(x: Any) -> Iterator[Trial]:
    n, many = len(x), np.resize(np.sort(x), _MANY_ROWS) + np.arange(_MANY_ROWS) / _MANY_ROWS
    of_mean = partial(partial, _bootstrap, np.mean)
    runs, place = np.arange(n) // 20, np.arange(n) % 20
    table = x.reshape(-1, 20)
    tiled = lambda g: g.choice(many, len(many)).mean()
    yield _in_law("mean of 40,000 rows", "means", of_mean(), tiled, many)
    median = partial(_bootstrap, np.median)
    yield _in_law("median", "order", median, lambda g: np.median(g.choice(x, n)), x)
    crossed = lambda g: g.choice(g.choice(table, 50), 20, axis=1).mean()
    in_blocks = lambda g: x[(g.integers(n, size=50)[runs] + place) % n].mean()
    laws = {
        "Strata": (schemes.Strata(runs), lambda g: x[20 * runs + g.integers(20, size=n)].mean()),
        "Clusters": (schemes.Clusters(runs), lambda g: g.choice(table, 50).mean()),
        "Rescaled": (schemes.Rescaled(runs), lambda g: g.choice(table, 49).mean()),
        "Multiway": (schemes.Multiway(runs, place), crossed),
        "Blocks": (schemes.Blocks(20), in_blocks),
        "Poisson": (schemes.Poisson(), lambda g: np.average(x, None, g.poisson(size=n))),
        "Bayesian": (schemes.Bayesian(), lambda g: g.dirichlet(np.ones(n)) @ x),
    }
    for name, (scheme, one) in laws.items():
        yield _in_law(f"mean under {name}", "means", of_mean(scheme=scheme), one, x)
    shrunk = lambda g: x.mean() + (g.choice(x, 100, replace=False).mean() - x.mean()) / 3
    yield _in_law(
        "mean under Subsample", "means", of_mean(scheme=schemes.Subsample(100)), shrunk, x
    )
    flipped = lambda g: x.mean() + g.choice([-1, 1], 50) @ (table.mean(axis=1) - x.mean()) / 50
    yield _in_law("mean under Wild", "", of_mean(scheme=schemes.Wild(runs)), flipped, x)
    by_group = of_mean(by=np.arange(n) % 4)
    in_groups = lambda g: [g.choice(x[group::4], n // 4).mean() for group in range(4)]
    yield _in_law("mean in groups", "means", by_group, in_groups, x)

    def permuted(a: Any, b: Any) -> tuple[Any, str]:
        options: Any = {"n_resamples": _RESAMPLES, "rng": 0}
        result = jaxci.permutation_test(lambda a, b: a.mean() - b.mean(), a, b, **options)
        return result.null_distribution, result.kernel

    shuffled = lambda g: (z := g.permutation(x))[:400].mean() - z[400:].mean()
    yield _in_law("permutation test", "means", permuted, shuffled, x[:400], x[400:])
    simulated = lambda: (jaxci.simulate(jax.random.uniform, _RESAMPLES, rng=0), "")
    yield _in_law("simulation", "", simulated, lambda g: g.random())


def _of_changes(x: Any, y: Any) -> Iterator[Trial]:
    without = lambda x, y: (jaxci.leave_one_out(stats.ratio, x, y), "")
    yield Trial("leave-one-out values", without, (x, y), lambda: (x.sum() - x) / (y.sum() - y))
    slopes = lambda x, y: (jaxci.influence(stats.ratio, x, y), "")
    yield Trial(
        "influence values", slopes, (x, y), lambda: (x - y * x.mean() / y.mean()) / y.mean()
    )


def trials() -> list[Trial]:
    x, noise = np.random.default_rng(0).lognormal(sigma=0.5, size=(2, _ROWS))
    return [*_of_rows(x, x + noise), *_of_laws(x), *_of_changes(x, x + noise)]
