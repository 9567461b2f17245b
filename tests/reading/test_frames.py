"""Groups, tables, bins and expressions give the replicates that their libraries give."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxci
from tests.reading.everyday import statistic_of
from tests.support import close

pytestmark = [
    pytest.mark.compiles_much,
    pytest.mark.filterwarnings("ignore::jaxci.IntervalWarning", "ignore::FutureWarning"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning"),
]


def visits(n=400):
    """One segment has two rows and one store a single row, so resamples often lack them."""
    generator = np.random.default_rng(0)
    x, y, w = generator.lognormal(sigma=0.5, size=(3, n))
    frame = pd.DataFrame({"x": x, "y": x + y, "w": w, "b": generator.random(n) < 0.3})
    frame["arm"] = generator.choice(["old", "new"], n)
    devices = generator.choice(["phone", "tablet", "desktop"], n, p=[0.6, 0.1, 0.3])
    frame["device"] = pd.Categorical(devices, ["tablet", "phone", "watch", "desktop"])
    frame["segment"] = np.where(np.arange(n) < 2, "rare", generator.choice(["p", "q"], n))
    frame["store"] = np.append(generator.integers(90, size=n - 1), 200)
    frame["stars"] = generator.integers(4, size=n)
    frame["guess"] = np.where(generator.random(n) < 0.6, frame.stars, generator.integers(4, size=n))
    frame["gaps"] = np.where(generator.random(n) < 0.2, np.nan, w)
    frame["source"] = np.where(generator.random(n) < 0.1, None, generator.choice(["ad", "mail"], n))
    return frame


VISITS = visits()
OF_PANDAS = [
    # agg
    "d.groupby('segment').agg(a=('x', 'mean'), c=('b', 'sum'), n=('gaps', 'size'))",
    "d.groupby('arm').agg(a=pd.NamedAgg('gaps', 'count'), s=pd.NamedAgg('x', np.std))",
    "d.groupby('segment').gaps.agg(['mean', 'std', 'count', 'sem', len])",
    "d.groupby('arm').x.agg(low=lambda x: x.quantile(0.1), share=lambda x: (x > 1).mean())",
    "d.groupby('arm')[['x', 'y']].agg(['sum', 'median'])",
    "d.groupby(['arm', 'b']).agg({'x': 'sum', 'y': ['mean', 'var']})",
    "d.groupby('arm')[['x', 'y']].agg(stats.skew)",
    "d.groupby('segment', as_index=False).agg(a=('x', 'mean'), n=('x', 'size'))",
    "d.groupby('stars', as_index=False).x.mean()",
    "d.groupby('segment', sort=False).x.mean()",
    "d.groupby('source').x.mean()",
    "d.groupby('device', observed=False).x.agg(['sum', 'count'])",
    "d.groupby('device', observed=True).sum(numeric_only=True)",
    "d[['x', 'gaps']].agg(['mean', 'std'])",
    "d.agg({'x': 'mean', 'y': 'median'})",
    "d.x.agg(['mean', 'kurt'])",
    "d.groupby('segment').x.quantile([0.25, 0.9])",
    "d.groupby('arm')[['x', 'gaps']].quantile([0.25, 0.9]).unstack()",
    # counts and tables
    "d.segment.value_counts()",
    "d.source.value_counts(normalize=True)",
    "d.device.value_counts(normalize=True).to_dict()",
    "d.stars.value_counts().iloc[0]",
    "d.stars.value_counts(normalize=True).sort_index().cumsum().to_numpy()",
    "-(lambda p: p * np.log(p))(d.segment.value_counts(normalize=True)).sum()",
    "d[d.b].stars.value_counts() / d.stars.value_counts()",
    "d[['arm', 'segment']].value_counts(normalize=True)",
    "d.groupby('arm').segment.value_counts(normalize=True)",
    "d.groupby('arm').device.value_counts().unstack()",
    "d.pivot_table('x', 'segment', 'arm')",
    "d.pivot_table(['y', 'x'], 'segment', ['arm', 'b'], 'sum', fill_value=0)",
    "d.pivot_table('x', 'device', 'arm', ['mean', 'count'], observed=True)",
    "d.pivot_table(index='arm', aggfunc={'x': 'mean', 'b': 'sum'})",
    "pd.crosstab(d.segment, d.arm)",
    "pd.crosstab(d.arm, d.segment, normalize='index')",
    "pd.crosstab([d.arm, d.b], d.device, normalize='columns')",
    "pd.crosstab(d.stars.to_numpy(), d.guess.to_numpy(), normalize=True)",
    "pd.crosstab(d.segment, d.arm, d.x, aggfunc='mean')",
    "d.groupby(['segment', 'arm']).size().unstack(fill_value=0)",
    # tables of estimates
    "(lambda t: t['new'] / t['old'] - 1)(d.groupby(['segment', 'arm']).x.mean().unstack())",
    "d.groupby('segment')[['x', 'y']].sum().assign(rate=lambda t: t.x / t.y)",
    "(lambda t: t.div(t.sum(axis=1), axis=0))(pd.crosstab(d.segment, d.b))",
    "pd.DataFrame({'a': d.groupby('segment').x.mean(), 'b': d.groupby('arm').y.mean()})",
    "pd.concat([d.groupby('arm').x.mean(), d.groupby('arm').y.std()], axis=1).T",
    "(lambda t: t.loc[t.arm == 'new', 'x'].iloc[0])(d.groupby('arm').x.mean().reset_index())",
    "d.groupby('stars').x.mean().sort_values().head(1).sum()",
    "d.groupby('segment').x.mean().max() - d.groupby('segment').x.mean().min()",
    "np.linalg.eigvalsh(d[['x', 'y']].cov() + np.eye(2))",
    "stats.norm.cdf(d.x.mean() / d.x.std()) + special.expit(d.y.mean())",
    # a step on rows that uses an estimate
    "(d.x - d.groupby('segment').x.transform('mean')).std()",
    "(d.x / d.groupby('source').gaps.transform('median'))[d.b].mean()",
    "d.groupby('arm').x.transform(lambda x: (x - x.mean()) / x.std()).abs().mean()",
    "d[d.b].groupby('arm')[['x', 'y']].transform('sum').mean()",
    "(1 / d.groupby('store').x.transform('size')).sum()",
    "(d.y - d.segment.map(d.groupby('segment').y.mean())).var()",
    "d.assign(z=d.y - d.y.cov(d.x) / d.x.var() * (d.x - d.x.mean())).groupby('arm').z.mean()",
    "d[d.x < d.x.quantile(0.95)].groupby('arm').y.agg(['mean', 'size'])",
    "d.groupby(['arm', d.x > d.x.median()]).y.mean()",
    "d.groupby(pd.qcut(d.x, 4, labels=list('abcd')), observed=True).y.mean()",
    "d.groupby(pd.cut(d.x, [0, d.x.mean(), 9], labels=False)).y.mean()",
    # apply
    "d.groupby('segment')[['x', 'w']].apply(lambda g: np.average(g.x, weights=g.w))",
    "d.groupby('arm').apply(lambda g: pd.Series({'r': g.x.corr(g.y), 'n': len(g[g.b])}))",
    "d.groupby('arm').apply(lambda g: metrics.roc_auc_score(g.b, g.x))",
    "d.groupby('arm').apply(lambda g: np.polyfit(g.x, g.y, 1)[0])",
    "d.groupby('arm').x.apply(lambda x: x[x > x.quantile(0.8)].mean())",
    "d.groupby('segment').x.apply(lambda x: x.mean() if len(x) > 9 else 0.0)",
    "{arm: g.x.sum() / g.y.sum() for arm, g in d.groupby('arm')}",
    "{s: d.x[d.segment == s].mean() for s in d.segment.unique()}",
    "d.apply(lambda row: row.x if row.arm == 'new' else -row.y, axis=1).mean()",
    "d[['x', 'y']].apply(lambda c: c / c.mean()).std()",
    # many groups
    "d.groupby('store').x.mean()",
    "d.groupby('store').gaps.agg(['sum', 'std', 'count'])",
    "d.groupby('store').x.median().mean()",
    "d.groupby('store')[['x', 'y']].sum().pipe(lambda t: (t.x / t.y).std())",
    "d.groupby('store').apply(lambda g: g.x[g.b].sum() / g.y.sum()).mean()",
    "d.groupby('store').x.transform(lambda x: x - x.mean()).var()",
    "d.groupby(['store', 'arm']).x.mean().unstack().mean()",
    "d.groupby(['arm', 'store']).x.sum().groupby(level='arm').agg(['mean', 'std', 'sum'])",
    "d.groupby(['segment', 'stars'], as_index=False)[['x', 'y']].sum().groupby('segment').mean()",
    # NumPy and scikit-learn
    "np.bincount(d.stars, d.x) / np.bincount(d.stars)",
    "np.bincount(d.store[d.b], minlength=201)",
    "np.bincount(np.digitize(d.x, np.quantile(d.x, [0.3, 0.6]), right=True), d.y)",
    "(d.x - (np.bincount(d.stars, d.x) / np.bincount(d.stars))[d.stars.to_numpy()]).var()",
    "np.histogram(d.x, [0.5, 1, 1.5, 3], density=True)[0]",
    "np.histogram(d.x / d.x.mean(), 80, (0, 2), weights=d.w)[0]",
    "np.quantile(d.x[d.b], [0.2, 0.5], weights=d.w[d.b], method='inverted_cdf')",
    "np.percentile(d.x, 90, weights=d.w, method='inverted_cdf')",
    "metrics.confusion_matrix(d.stars, d.guess)",
    "metrics.confusion_matrix(d.b, d.x > d.x.median(), normalize='true').ravel()",
    "metrics.confusion_matrix(d.arm, d.arm, labels=['old', 'x'], sample_weight=d.w)",
    "pd.DataFrame(metrics.classification_report(d.stars, d.guess, output_dict=True)).T",
    "calibration.calibration_curve(d.b, d.x / (d.x + 9), n_bins=4, strategy='quantile')",
    "[0.5, 1, 2][np.argmax([d.b[d.x > cut].mean() for cut in (0.5, 1, 2)])]",
    "(1 + d.x / 100).prod() ** (12 / len(d))",
    "d.groupby('arm')[['x', 'y']].mean().diff(axis=1).y",
    "d.groupby('arm')[['x', 'y']].mean().pct_change().loc['old']",
    "d.groupby(pd.qcut(d.y, 4), observed=True).x.mean()",
]
OF_POLARS = [
    "d.select(pl.col('x').sum() / pl.col('y').sum()).item()",
    "d.select(pl.col('x', 'gaps').mean(), n=pl.col('gaps').count(), r=pl.corr('x', 'y'))",
    "d.select(((pl.col('x') - pl.mean('x')) ** 2).mean().sqrt().alias('spread'))",
    "d.filter(pl.col('arm').is_in(['new']) & pl.col('b'))['x'].median()",
    "d.filter(pl.col('x') > d['x'].mean(), arm='old').select(pl.len(), pl.col('y').std())",
    "d.group_by('segment').agg(pl.col('x').mean(), pl.len())",
    "d.group_by('source', 'b').agg(r=pl.col('x').sum() / pl.col('y').sum()).sort('source', 'b')",
    "d.group_by('stars').agg(pl.col('x').filter('b').quantile(0.9), pl.col('gaps').var())",
    "d.group_by('store').agg(pl.col('x').sum())['x'].std()",
    "d.group_by('arm').agg(pl.sum('x'), pl.sum('y')).with_columns(r=pl.col('x') / pl.col('y'))",
    "(lambda m: m[0] - m[1])(d.group_by('arm').agg(pl.mean('x')).sort('arm')['x'])",
    "d.with_columns(z=pl.when(pl.col('b')).then('x').otherwise(0)).group_by('arm').agg(pl.mean('z'))",
    "d.with_columns(z=pl.col('x') - pl.col('x').mean().over('segment')).select(pl.var('z'))",
    "d.group_by(big=pl.col('x') > 1).len()",
]


def same_replicates(expression, data):
    function = statistic_of(expression, ["d"])
    options = {"n_resamples": 40, "method": "percentile", "nan_policy": "propagate", "rng": 0}
    own = jaxci.bootstrap(function, data, kernel="host", **options)
    fast = jaxci.bootstrap(function, data, **options)
    assert fast.kernel != "host", jaxci.explain(function, data, nan_policy="propagate")
    if fast.kernel == "order":  # which draws no rows
        fast = jaxci.bootstrap(function, data, kernel="weights", **options)
    assert fast.to_frame().index.equals(own.to_frame().index)
    close(*(jax.tree.leaves(each.replicates) for each in (fast, own)), 1e-8, 1e-10, equal_nan=True)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("expression", OF_PANDAS)
def test_pandas_gives_the_same_replicates(expression):
    same_replicates(expression, VISITS)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("expression", OF_POLARS)
def test_polars_gives_the_same_replicates(expression):
    same_replicates(expression, pl.from_pandas(VISITS.drop(columns="device")))


def test_polars_skips_nulls_but_not_nan():
    """A resample with two copies of one of the rare rows has a z-score of 0/0."""
    data = pl.from_pandas(VISITS[["segment", "x"]])
    score = "(pl.col('x') - pl.mean('x').over('segment')) / pl.std('x').over('segment')"
    same_replicates(f"d.select(({score}).abs().mean())", data)
    data = data.with_columns(x=np.append(np.nan, data["x"][1:]))
    largest = lambda d: d.group_by("segment").agg(pl.mean("x"))["x"].max()
    assert jaxci.bootstrap(largest, data, n_resamples=9, nan_policy="propagate").kernel == "host"


@pytest.mark.parametrize("taken", ["['x']", "['x'].to_numpy()", "['x'][0]"])
def test_groups_in_no_order_cannot_be_taken_by_position(taken):
    function = statistic_of(f"d.group_by('arm').agg(pl.mean('x')){taken}", ["d"])
    with pytest.raises(ValueError, match="Sort the groups by their key"):
        jaxci.bootstrap(function, pl.from_pandas(VISITS[["arm", "x"]]))


@pytest.mark.parametrize("kernel", [None, "host"])
def test_entries_without_labels_never_take_the_place_of_one_that_is_lacking(kernel):
    frame = pd.DataFrame({"key": ["a", *"bc" * 50], "x": [0, *[10, 20] * 50]})
    means = lambda d: d.groupby("key").x.mean().reset_index()["x"]
    result = jaxci.bootstrap(means, frame, n_resamples=50, rng=0, kernel=kernel)
    assert result.n_failed[0] > 5
    for place, own in result.replicates.items():
        assert set(own[~np.isnan(own)]) == {10 * place}


@pytest.mark.parametrize("shape", ["", ".unstack()"])
def test_bins_whose_edges_move_are_matched_by_their_order(shape):
    means = "d.groupby(['arm', pd.qcut(d.y, 3{})], observed=True).x.mean()" + shape
    labelled, numbered = (
        jaxci.bootstrap(statistic_of(means.format(how), ["d"]), VISITS, n_resamples=20, rng=0)
        for how in ("", ", labels=False")
    )
    close(jax.tree.leaves(labelled.replicates), jax.tree.leaves(numbered.replicates))


def test_a_group_of_one_row_has_no_width():
    result = jaxci.delta(lambda d: d.groupby("store").x.mean(), VISITS[VISITS.store > 80])
    assert result[200].has(jaxci.Status.DEGENERATE) and not result[85].has(jaxci.Status.DEGENERATE)


@pytest.mark.parametrize(
    ("expression", "users"),
    [
        ("(d.price >= d.groupby('user').price.transform('mean')).mean()", 40),
        ("(d.groupby('user').price.mean() > 0.3).mean()", 40),
        ("(d.groupby('user').price.mean() > 0.3).mean()", 90),
    ],
)
def test_a_decimal_that_ties_with_a_mean_compares_as_in_pandas(expression, users):
    function = statistic_of(expression, ["d"])
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"price": rng.integers(1, 6, 200) / 10, "user": np.arange(200) % users})
        ours, own = (
            jaxci.bootstrap(function, data, n_resamples=60, method="percentile", rng=0, kernel=each)
            for each in (None, "host")
        )
        close(ours.replicates, own.replicates)
