"""Random statistics on awkward data, under each scheme, against plain NumPy on the same rows."""

import collections

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

import jaxci
from jaxci import schemes
from tests.support import close, quietly

N, RESAMPLES = 24, 16
CLUSTER = np.repeat(np.arange(8), [1, 2, 3, 4, 5, 4, 3, 2])
COUNTS = np.arange(N) % 4
SCHEMES = {
    "rows": None,
    "strata": schemes.Strata(np.arange(N) % 2),
    "clusters": schemes.Clusters(CLUSTER),
    "frequencies": schemes.Frequencies(COUNTS),
    "blocks": schemes.Blocks(3),
    "stationary": schemes.Blocks(3, kind="stationary"),
    "poisson": schemes.Poisson(),
}
# Values stay positive, so no difference cancels, and NumPy is right to its last digits.
ROWS = [
    "({a} * {b})",
    "({a} + {b})",
    "({a} + {c})",
    "({a}) ** 2",
    "xp.log1p({a})",
    "xp.where({a} > 1.01, {b}, {c})",
    "xp.where(flag > 0, {a}, {b})",
    "xp.minimum({a}, {c})",
]
NUMBERS = [
    "({a}).mean()",
    "({a}).sum()",
    "({a} @ {b})",
    "xp.var({a} + x, ddof=1)",
    "xp.std({a} + x)",
    "xp.average({a}, weights={b} + 1)",
    "({c} * ({a}).mean() + {d})",
    "(({a}).mean() / (1 + {c} ** 2))",
    "(({a}).sum() / min(len(x), 30) + (flag.sum() >= 12))",
    "((k >= k.mean()).mean() + {c})",
    "({a}).max()",
]


def expression(pick, templates, depth):
    """Source text for a value of each row, or for a number."""
    if depth == 0:
        leaves = ["x", "y", "k", "(1.0 * flag)", "X[:, 1]", "X.sum(axis=1)"]
        return pick(leaves if templates is ROWS else ["0.7", "len(x)", "(len(x) - 1)", "y.mean()"])
    kinds = {"a": ROWS, "b": ROWS, "c": NUMBERS, "d": NUMBERS}
    parts = {name: expression(pick, kind, pick(range(depth))) for name, kind in kinds.items()}
    return pick(templates).format(**parts)


def awkward_data(generator):
    x, y, *X = generator.lognormal(size=(4, N))
    for column in (x, X[1]):
        rows = generator.choice([0, 1, N // 2, N - 1], generator.integers(3), replace=False)
        column[rows] = 10.0 ** generator.integers(3, 13, len(rows))
    y = np.ceil(y) / 4 if generator.random() < 0.5 else y
    return x, y, generator.integers(5, size=N), generator.random(N) < 0.5, np.transpose(X)


def rows_drawn(scheme):
    """Each resample's row numbers, as a function that JAX cannot trace is given them."""

    def counts(rows):
        return np.bincount(np.asarray(rows, int), minlength=N)

    options = {"scheme": scheme, "n_resamples": RESAMPLES, "rng": 0, "method": "normal"}
    found = quietly(jaxci.bootstrap, counts, np.arange(N), **options).replicates
    return [np.repeat(np.arange(N), each.astype(int)) for each in found]


def hunt(name, examples):
    scheme, kernels = SCHEMES[name], collections.Counter()
    resamples = rows_drawn(scheme)
    observed = np.repeat(np.arange(N), COUNTS if name == "frequencies" else 1)

    @settings(max_examples=examples, phases=[Phase.generate])
    @given(st.integers(0, 2**32))
    def check(seed):
        generator = np.random.default_rng([seed, examples, *name.encode()])
        source = expression(lambda items: items[generator.integers(len(items))], NUMBERS, 3)
        note(source)
        data = awkward_data(generator)
        function, plain = (eval(f"lambda x, y, k, flag, X: {source}", {"xp": m}) for m in (jnp, np))

        def agree(values, row_sets):
            expected = [plain(*(column[rows] for column in data)) for rows in row_sets]
            close(values, expected, rtol=1e-7, atol=0)

        options = {"scheme": scheme, "n_resamples": RESAMPLES, "rng": 0, "method": "normal"}
        result = quietly(jaxci.bootstrap, function, *data, **options)
        agree([result.estimate], [observed])
        agree(result.replicates, resamples)
        if result.kernel == "gather":  # chosen at so small an n, where weights would serve too
            try:
                result = quietly(jaxci.bootstrap, function, *data, kernel="weights", **options)
            except ValueError as refusal:
                assert "cannot compute this statistic" in str(refusal)
            else:
                assert result.kernel == "weights"
                agree(result.replicates, resamples)
        kernels[result.kernel] += 1
        if name == "rows":
            agree(jaxci.leave_one_out(function, *data), [np.delete(observed, i) for i in range(N)])
        elif name == "blocks":
            sections = np.array_split(observed, 5)
            left_out = jaxci.leave_section_out(function, *data, sections=5)
            agree(left_out, [np.delete(observed, each) for each in sections])

    check()
    return kernels


def fast_share(kernels):
    return (kernels["means"] + kernels["weights"]) / kernels.total()


def test_a_few():
    assert fast_share(hunt("clusters", 3)) >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEMES)
def test_many(name):
    assert fast_share(hunt(name, 20 if name == "rows" else 8)) > 0.4
