"""`validate`, against plain loops and against the score on new data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import jaxci
from jaxci import Status, schemes
from tests.support import close, normal, quietly

X = normal(80, 8)
Y = X[:, 0] + normal(80, seed=1)
fit = lambda X, y: np.linalg.lstsq(X, y)[0]
loss = lambda b, X, y: np.mean((y - X @ b) ** 2)


def test_each_method_is_its_formula():
    own, whole, left_out = [], [], []
    for rows in jaxci.bootstrap_indices(80, 200, rng=0):
        b, out = fit(X[rows], Y[rows]), ~np.isin(np.arange(80), rows)
        own.append(loss(b, X[rows], Y[rows]))
        whole.append(loss(b, X, Y))
        left_out.append(loss(b, X[out], Y[out]))
    apparent, oob = loss(fit(X, Y), X, Y), np.mean(left_out)
    result = jaxci.validate(fit, loss, X, Y, rng=0)
    close([result.apparent, result.estimate], [apparent, apparent - np.mean(own) + np.mean(whole)])
    close(jaxci.validate(fit, loss, X, Y, method="oob", rng=0).estimate, oob)
    chance = np.mean(np.subtract.outer(Y, X @ fit(X, Y)) ** 2)
    weight = 0.632 / (1 - 0.368 * (oob - apparent) / (chance - apparent))
    plus = jaxci.validate(fit, loss, X, Y, method=".632+", rng=0)
    close(plus.estimate, (1 - weight) * apparent + weight * oob, 0.003)
    assert pickle.loads(pickle.dumps(plus)).apparent == plus.apparent and "apparent" in str(plus)


def test_a_model_that_remembers_its_rows_is_flagged_and_the_remedy_works():
    nearest = lambda X, y: KNeighborsClassifier(1).fit(X, y)
    given = nearest, lambda model, X, y: model.score(X, y), X, normal(80, seed=2) > 0
    with pytest.warns(jaxci.IntervalWarning, match=r'BIASED.*method=".632\+"'):
        assert jaxci.validate(*given, n_resamples=40, rng=0).estimate > 0.75
    result = jaxci.validate(*given, method=".632+", n_resamples=40, rng=0)
    assert result.apparent == 1 and result.low < 0.5 < result.high


def test_the_warning_on_a_cross_validated_score_names_it():
    score = lambda X, y: cross_val_score(KNeighborsClassifier(1), X, y, cv=2).mean()
    with pytest.warns(jaxci.IntervalWarning, match="cross-validated score, use jaxci.validate"):
        jaxci.bootstrap(score, X, normal(80, seed=2) > 0, n_resamples=60, rng=0)


def test_clusters_are_left_out_whole_and_frames_keep_their_labels():
    d = pd.DataFrame({"id": np.arange(80) // 4, "y": Y, "note": "text"})
    shared = lambda ids, d: {"shared": d.id.isin(ids).mean(), "rows": len(d)}
    options = {"method": "oob", "scheme": schemes.Clusters(d.id), "rng": 0}
    result = quietly(jaxci.validate, lambda d: set(d.id), shared, d, **options)
    assert result.estimate["shared"] == 0 and result.apparent == {"shared": 1, "rows": 80}
    close(result.estimate["rows"], 80 * 0.95**20, 0.05)


def test_a_few_fits_may_raise():
    def fussy(X, y):
        assert np.isin(y, Y[:3]).any(), "no such rows"
        return fit(X, y)

    with pytest.warns(jaxci.IntervalWarning, match="the first error was AssertionError"):
        result = jaxci.validate(fussy, loss, X, Y, rng=0)
    assert result.has(Status.FAILED_REPLICATES) and 0 < result.n_failed < 20


@pytest.mark.slow
def test_workers_change_nothing():
    one, two = (jaxci.validate(fit, loss, X, Y, rng=0, workers=n) for n in (1, 2))
    close(one.confidence_interval, two.confidence_interval)


@pytest.mark.parametrize("method", ["optimism", ".632+"])
@pytest.mark.slow
def test_it_covers_the_loss_on_new_data(method):
    """With normal features, that loss is 1 plus the squared error of the coefficients."""
    hits = []
    for seed in range(200):
        X = normal(150, 8, seed=seed)
        y = X[:, 0] + normal(150, seed=1000 + seed)
        result = quietly(jaxci.validate, fit, loss, X, y, method=method, n_resamples=60, rng=seed)
        hits.append(result.low < 1 + ((fit(X, y) - np.eye(8)[0]) ** 2).sum() < result.high)
    assert np.mean(hits) > 0.95 - 3 * (0.95 * 0.05 / 200) ** 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cv"}, "method must be one of"),
        ({"scheme": schemes.Bayesian()}, "Bayesian does not give"),
        ({"method": ".632+"}, "two items"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxci.validate(np.mean, lambda m, x: np.mean((x - m) ** 2), Y, **options)
