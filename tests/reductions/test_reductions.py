"""Each reduction on counts, against SciPy, NumPy or scikit-learn on the rows written out."""

import contextlib
import re

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from sklearn import metrics

from jaxci._execution import compiled, entry_point
from jaxci._kernels.deviations import MedianDeviation
from jaxci._kernels.named_quantiles import NamedQuantiles
from jaxci._kernels.ranked import TrimmedMean
from jaxci._reductions import least_squares
from jaxci._reductions.least_squares import LeastSquares
from jaxci._reductions.rank_sums import Area, Gini, Spearman
from jaxci._reductions.sorted_columns import OfColumns
from jaxci._reductions.tallies import Tally
from tests.support import close, in_an_accelerators_form, naive_leave_out


def gini(x):
    return np.abs(x[:, None] - x).mean() / (2 * x.mean())


def area(metric, **options):
    def plain(score, positive, negative):
        label = np.repeat([1, 0], score.size)
        weights = np.concatenate([positive.ravel(), negative.ravel()])
        return metric(label, np.tile(score.ravel(), 2), sample_weight=weights, **options)

    return plain


def by_column(function):
    return lambda *features: [
        function(*each) for each in zip(*(f.T for f in features), strict=True)
    ]


def masked(function):
    return lambda *features: function(*(each[features[-1]] for each in features[:-1]))


# Each has the letters of its features. Capitals have two columns.
REDUCTIONS = {
    "deviation": (OfColumns(MedianDeviation()), "x", scipy.stats.median_abs_deviation),
    "masked deviations": (
        OfColumns(MedianDeviation()),
        "XM",
        by_column(masked(scipy.stats.median_abs_deviation)),
    ),
    "masked trimmed mean": (
        OfColumns(TrimmedMean(0.2)),
        "xm",
        masked(lambda x: scipy.stats.trim_mean(x, 0.2)),
    ),
    "gini": (Gini(), "XM", by_column(masked(gini))),
    "spearman": (Spearman(), "xym", masked(lambda x, y: scipy.stats.spearmanr(x, y)[0])),
    "areas": (Area(), "XPN", by_column(area(metrics.roc_auc_score))),
    "partial area": (Area(max_fpr=0.3), "xpn", area(metrics.roc_auc_score, max_fpr=0.3)),
    "pooled precision": (Area(True, pooled=True), "XPN", area(metrics.average_precision_score)),
    "fit": (
        LeastSquares(),
        "Xym",
        masked(lambda X, y: np.linalg.lstsq(X, y)[0]),
    ),
    "tally": (Tally(5), "cy", lambda c, y: np.bincount(c.astype(int) + 1, y, 6)[1:]),
}


def features_and_counts(letters, seed, n=30, lanes=3):
    generator = np.random.default_rng(seed)
    X, weights = generator.lognormal(size=(2, n, 2)).round(1) + 0.1  # with ties
    label = np.arange(2 * n).reshape(n, 2) % 3 == 0
    every = {
        "X": X,
        "M": generator.random((n, 2)) < 0.7,
        "P": weights * label,
        "N": weights * ~label,
    }
    every |= {letter.lower(): values[:, 0] for letter, values in every.items()}
    every |= {"y": weights[:, 1], "c": generator.integers(-1, 5, n) * 1.0}
    return [every[letter] for letter in letters], generator.poisson(1.5, (n, lanes)) * 1.0


def prepare(reduction, *operands):
    return reduction.prepare(np.ones(len(operands[0])), *operands)


def written_out(plain, features, counts):
    return np.ravel(plain(*(each.repeat(counts.astype(int), axis=0) for each in features)))


@pytest.mark.parametrize("name", REDUCTIONS)
@given(seed=st.integers(0, 2**16))
@entry_point
def test_a_reduction_of_counts_is_that_of_the_rows(name, seed):
    reduction, letters, plain = REDUCTIONS[name]
    features, counts = features_and_counts(letters, seed)
    close(
        prepare(reduction, *features).value(counts[:, 0]),
        written_out(plain, features, counts[:, 0]),
    )
    close(np.ravel(reduction.plain(*features)), np.ravel(plain(*features)))


@pytest.mark.parametrize("name", REDUCTIONS)
@pytest.mark.slow
@entry_point
def test_the_loop_and_the_wide_form_agree(name):
    reduction, letters, plain = REDUCTIONS[name]
    features, counts = features_and_counts(letters, 0, n=150)
    prepared = prepare(reduction, *features)
    on_lanes = Partial(type(prepared).on_lanes, prepared)
    expected = [written_out(plain, features, lane) for lane in counts.T]
    close(compiled(on_lanes, counts), expected)
    with in_an_accelerators_form():
        wide = jax.make_jaxpr(on_lanes)(counts)
        close(jax.jit(lambda f, c: prepare(reduction, *f).on_lanes(c))(features, counts), expected)
    assert "length=151" not in str(wide)  # no loop over the rows


@pytest.mark.slow
@pytest.mark.parametrize("form", [contextlib.nullcontext, in_an_accelerators_form])
@pytest.mark.mostly_slow
@entry_point
def test_a_design_too_wide_for_a_table_of_products(form, monkeypatch):
    monkeypatch.setattr(least_squares, "_MOST_PRODUCTS", 100)  # which holds those of a few rows
    reduction, letters, plain = REDUCTIONS["fit"]
    features, counts = features_and_counts(letters, 0)
    prepared = prepare(reduction, *features)
    assert prepared.products is None
    expected = [written_out(plain, features, lane) for lane in counts.T]
    with form():
        close(jax.jit(prepared.on_lanes)(counts), expected)


@pytest.mark.slow
@entry_point
def test_an_ill_conditioned_resample_is_found_among_many_in_a_few_steps():
    x = np.c_[np.ones(9), [1e-5, 2e-5, 4e-5, 3e-5, 1, 2, 3, 4, 5]]
    y, counts = np.arange(9.0) ** 2, np.ones((9, 5000))
    counts[4:, [77, 4999]] = 0
    traced = jax.jit(prepare(LeastSquares(), x, y).on_lanes).trace(counts)
    assert max(map(int, re.findall(r"length=(\d+)", str(traced.jaxpr)))) <= 8
    expected = [np.linalg.lstsq(x[:rows], y[:rows])[0] for rows in (9, 4, 4)]
    close(np.asarray(traced.lower().compile()(counts))[[76, 77, 4999]], expected)


@pytest.mark.parametrize(
    ("reduction", "columns"),
    [(Area(), 1), (Area(of_precision=True, pooled=True), 2), (Spearman(), 2)],
)
@pytest.mark.slow
@entry_point
def test_an_accelerators_slope_by_tied_ranks_is_that_of_a_cpu(reduction, columns):
    scores, labels = np.random.default_rng(0).integers([9, 2], size=(70, columns, 2)).T * 1.0
    features = [each.T for each in (scores, labels, 1 - labels)][: 2 + isinstance(reduction, Area)]
    prepared, counts = prepare(reduction, *features), np.arange(70.0) % 3
    gradient = lambda: jax.jit(jax.grad(lambda c: prepared.for_error().value(c).sum()))(counts)
    expected = gradient()
    with in_an_accelerators_form():
        close(gradient(), expected)


@given(st.lists(st.integers(0, 9), min_size=2, max_size=12), st.integers(0, 99))
@entry_point
def test_leaving_out_each_row_of_a_deviation(values, seed):
    x, inside = np.array(values) ** 1.5, np.random.default_rng(seed).random(len(values)) < 0.7
    inside[:2] = True
    prepared = prepare(OfColumns(MedianDeviation()), x, inside)
    expected = naive_leave_out(masked(scipy.stats.median_abs_deviation), x, inside)
    close(prepared.without_each(None, len(x))[:, 0], expected)


METHODS = "linear inverted_cdf interpolated_inverted_cdf hazen weibull median_unbiased"
METHODS += " normal_unbiased lower higher nearest midpoint"


@pytest.mark.parametrize("method", METHODS.split())
@given(st.integers(1, 101))
@entry_point
def test_each_of_numpys_definitions(method, n):
    x, levels = np.random.default_rng(n).normal(size=n), np.arange(101) / 100
    reduction = OfColumns(NamedQuantiles.of(tuple(levels), method), listed=True)
    close(reduction.plain(x), np.quantile(x, levels, method=method))
