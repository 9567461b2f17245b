"""Random statistics on awkward data, in each method and scheme, against a plain loop."""

import collections
import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

import jaxci
from jaxci import schemes
from tests.support import close, quietly

N, RESAMPLES = 24, 16
FEW = {"n_resamples": RESAMPLES, "rng": 0, "method": "normal"}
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
# What a trace does not see. Half of the statistics draw on these too.
ROW_TRAPS = [
    "through_an_alias({a}, {c})",
    "through_a_view({a}, {b})",
    "({a} if isinstance(x, np.ndarray) else {b})",
    "({a} if type(x) is np.ndarray else {b})",
]
NUMBER_TRAPS = [
    "or_else({c}, (flag[x > 2]).sum())",
    "caught({a})",
    "model.noted({c})",
    "model.accumulated({c})",
]


def through_an_alias(values, shift):
    alias = values = 1.0 * values
    alias += shift  # which changes `values` too, unless JAX made them
    return values


def through_a_view(first, second):
    both = 1.0 * np.column_stack([first, second])
    column = both.T[0]
    column *= 3
    return both.sum(axis=1)


def or_else(total, count):
    try:
        return 1 / (1 + float(total) / int(count))
    except ZeroDivisionError:
        return 0.5


def caught(values):
    try:
        return np.sort(values)[1]
    except Exception:
        return values.mean()


class Model:
    total = 0.5

    def noted(self, value):
        self.last = value
        return value

    def accumulated(self, value):
        self.total = self.total + value
        return self.total


HELPERS = {f.__name__: f for f in (through_an_alias, through_a_view, or_else, caught)} | {"np": np}


def compiled(source, xp, model):
    return eval(f"lambda x, y, k, flag, X: {source}", {**HELPERS, "xp": xp, "model": model})


def expression(pick, templates, depth, traps):
    """Source text for a value of each row, or for a number."""
    if depth == 0:
        leaves = ["x", "y", "k", "(1.0 * flag)", "X[:, 1]", "X.sum(axis=1)"]
        return pick(leaves if templates is ROWS else ["0.7", "len(x)", "(len(x) - 1)", "y.mean()"])
    kinds = {"a": ROWS, "b": ROWS, "c": NUMBERS, "d": NUMBERS}
    parts = {name: expression(pick, of, pick(range(depth)), traps) for name, of in kinds.items()}
    more = ROW_TRAPS if templates is ROWS else NUMBER_TRAPS
    return pick(templates + 2 * traps * more).format(**parts)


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

    found = quietly(jaxci.bootstrap, counts, np.arange(N), scheme=scheme, **FEW).replicates
    return [np.repeat(np.arange(N), each.astype(int)) for each in found]


@contextlib.contextmanager
def unless_refused(*reasons):
    try:
        yield
    except (TypeError, ValueError) as refusal:
        assert any(reason in str(refusal) for reason in reasons), refusal


def permuted(function, plain, data):
    """All six pairings of three rows of x with those of the rest."""
    x, *rest = (column[:3] for column in data)
    of_two = lambda f: lambda x, i: f(x, *(column[i] for column in rest))
    found = quietly(
        jaxci.permutation_test, of_two(function), x, np.arange(3), permutation_type="pairings"
    )
    loop = [of_two(plain)(x, np.array(order)) for order in itertools.permutations(range(3))]
    close(np.unique(np.float32(found.null_distribution)), np.unique(np.float32(loop)), 1e-6)


def hunt(name, examples):
    scheme, kernels = SCHEMES[name], collections.Counter()
    resamples = rows_drawn(scheme)
    observed = np.repeat(np.arange(N), COUNTS if name == "frequencies" else 1)

    @settings(max_examples=examples, phases=[Phase.generate])
    @given(st.integers(0, 2**32))
    def check(seed):
        generator = np.random.default_rng([seed, examples, *name.encode()])
        pick = lambda items: items[generator.integers(len(items))]
        source = expression(pick, NUMBERS, 3, traps=kernels.total() % 2)
        note(source)
        data = awkward_data(generator)
        xp, model = [np, jnp][generator.integers(2)], Model()
        function = compiled(source, xp, model)

        @jax.enable_x64(True)
        def plain(*columns):
            """NumPy is right to its last digits, and serves unless a write tells the two apart."""
            return compiled(source, xp if "alias" in source else np, Model())(*columns)

        def agree(values, row_sets):
            expected = [plain(*(column[rows] for column in data)) for rows in row_sets]
            close(values, expected, rtol=1e-7, atol=0)

        options = {"scheme": scheme, **FEW}
        result = quietly(jaxci.bootstrap, function, *data, **options)
        agree([result.estimate], [observed])
        agree(result.replicates, resamples)
        if result.kernel == "gather":  # chosen at so small an n, where weights would serve too
            with unless_refused("cannot compute this statistic"):
                result = quietly(jaxci.bootstrap, function, *data, kernel="weights", **options)
                assert result.kernel == "weights"
                agree(result.replicates, resamples)
        kernels[result.kernel] += 1
        if name == "rows":
            agree(jaxci.leave_one_out(function, *data), [np.delete(observed, i) for i in range(N)])
            with unless_refused("needs the derivative", "one formula"):
                agree([quietly(jaxci.delta, function, *data).estimate], [observed])
        elif name == "blocks":
            sections = np.array_split(observed, 4)
            left_out = jaxci.leave_section_out(function, *data, sections=4)
            agree(left_out, [np.delete(observed, each) for each in sections])
            with unless_refused("with n"):
                found = quietly(jaxci.sectioning, function, *data, sections=4)
                agree(found.section_estimates, sections)
        elif name == "strata":
            groups = quietly(jaxci.bootstrap, function, *data, by=observed // 12, **FEW).estimate
            agree(np.ravel(jax.tree.leaves(groups)), np.split(observed, 2))
        elif name == "poisson":
            with unless_refused("function of finite means", "formula", "another branch"):
                agree(
                    [quietly(jaxci.bootstrap_stream, function, [data], **FEW).estimate], [observed]
                )
        elif name == "stationary":
            with unless_refused("needs the derivative", "second derivative"):
                agree([quietly(jaxci.abc, function, *data).estimate], [observed])
            permuted(function, plain, data)
        assert all(np.isfinite(float(value)) for value in vars(model).values())

    check()
    return kernels


def fast_share(kernels):
    """Of all statistics, though those with traps mostly run on the host."""
    return (kernels["means"] + kernels["weights"]) / kernels.total()


def test_a_few():
    assert fast_share(hunt("clusters", 4)) >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEMES)
def test_many(name):
    assert fast_share(hunt(name, 40 if name == "rows" else 15)) > 0.4
