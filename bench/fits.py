"""python -m bench.fits [words …]: fitted models, against a plain loop over the same function.

The word "memory" picks the peak at a million rows, and "validate" the coverage of that method.
"""

import json
import sys
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score

import jaxci
from bench import machine
from bench.__main__ import asks_for, in_a_fresh_process, measured, peak_mb, seconds

N, B = 2000, 9999
LOOPED = 300  # of the resamples: the loop's time is scaled up from so many
COLUMNS = "a + b + c + e"


def study(n=N, separates=False):
    """If it `separates`, the column e marks 15 rows, of which 3 are treated."""
    generator = np.random.default_rng(0)
    X = generator.normal(size=(n, 4))
    t = 1 * (generator.random(n) < expit(X @ [0.5, -0.5, 0.3, 0]))
    if separates:
        X[:, 3] = np.isin(np.arange(n), [*np.flatnonzero(t)[:3], *np.flatnonzero(1 - t)[:12]])
    y, k = X @ [1, 2, 0, 1] + t + generator.normal(size=n), generator.poisson(np.exp(X[:, 0] / 3))
    return pd.DataFrame(X, columns=list("abce")).assign(t=t, y=y, k=k)


def propensity(d):
    return smf.logit(f"t ~ {COLUMNS}", d).fit(disp=0).predict(d)


def weighting(d):
    p = propensity(d)
    return (d.t * d.y / p - (1 - d.t) * d.y / (1 - p)).mean()


def g_computation(d):
    fit = smf.ols(f"y ~ t + {COLUMNS}", d).fit()
    return (fit.predict(d.assign(t=1)) - fit.predict(d.assign(t=0))).mean()


def aipw(d):
    p = propensity(d)
    m0, m1 = (smf.ols("y ~ a + b + c", d[d.t == arm]).fit().predict(d) for arm in (0, 1))
    return np.mean(m1 - m0 + d.t * (d.y - m1) / p - (1 - d.t) * (d.y - m0) / (1 - p))


def two_stages(d):
    first = smf.ols(f"t ~ {COLUMNS}", d).fit()
    return smf.ols("y ~ t_hat + c + e", d.assign(t_hat=first.fittedvalues)).fit().params


def area(X, t):
    return roc_auc_score(t, LogisticRegression().fit(X, t).predict_proba(X)[:, 1])


def logit(X, t):
    return sm.Logit(t, X).fit(disp=0).params


class Case(NamedTuple):
    title: str
    function: object
    target: float | None  # the least ratio of the loop's time to ours
    response: str | None = None  # if it takes arrays
    has_constant: bool = True
    separates: bool = False
    in_the_loop: object = None  # if that is another function

    def data(self):
        d = study(separates=self.separates)
        X = d[list("abce")].to_numpy()
        X = sm.add_constant(X) if self.has_constant else X
        return [d] if self.response is None else [X, d[self.response].to_numpy()]


by_root = jaxci.root(lambda b, x, t: x * (t - jax.nn.sigmoid(x @ b)), np.zeros(5))
CASES = [
    Case("`smf.ols`", lambda d: smf.ols(f"y ~ {COLUMNS}", d).fit().params, 200),
    Case("`sm.OLS`", lambda X, y: sm.OLS(y, X).fit().params, 20, "y"),
    Case("`Ridge`", lambda X, y: Ridge().fit(X, y).coef_, 20, "y", False),
    Case("`smf.logit`", lambda d: smf.logit(f"t ~ {COLUMNS}", d).fit(disp=0).params, 100),
    Case("`smf.poisson`", lambda d: smf.poisson(f"k ~ {COLUMNS}", d).fit(disp=0).params, 100),
    Case("`sm.Logit`", logit, 25, "t"),
    Case("`sm.Poisson`", lambda X, k: sm.Poisson(k, X).fit(disp=0).params, 25, "k"),
    Case("`LogisticRegression`", lambda X, t: LogisticRegression().fit(X, t).coef_, 25, "t", False),
    Case("weighting", weighting, 50),
    Case("g-computation", g_computation, 50),
    Case("AIPW", aipw, 50),
    Case("two-stage least squares", two_stages, None),
    Case("the AUC of a fit", area, None, "t", False),
    Case("a logit as a `root`", by_root, None, "t", in_the_loop=logit),
    Case("`sm.Logit`, 5% separated", logit, None, "t", separates=True),
    Case("weighting, 5% separated", weighting, None, separates=True),
    Case("AIPW, 5% separated", aipw, None, separates=True),
    Case("the `root`, 5% separated", by_root, None, "t", separates=True, in_the_loop=logit),
]


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def measure(case):
    """The gap is the largest between two replicates, in standard errors."""
    data, function = case.data(), case.in_the_loop or case.function
    ours = lambda: jaxci.bootstrap(case.function, *data, n_resamples=B, rng=0)
    result, first = timed(ours)
    memory, every = peak_mb(), jaxci.bootstrap_indices(N, LOOPED, rng=0)
    taken = lambda x, rows: x[rows] if case.response else x.take(rows).reset_index(drop=True)
    one = lambda rows: np.ravel(function(*(taken(x, rows) for x in data)))
    warm, looped, own = [], [], []
    for part in np.split(every, 5):
        time.sleep(0.2)  # until the loop's threads have stopped spinning
        warm.append(timed(ours)[1])
        values, took = timed(lambda part=part: list(map(one, part)))
        own += values
        looped.append(took * B / len(part))
    table = np.concatenate([x.reshape(B, -1) for x in jax.tree.leaves(result.replicates)], axis=1)
    gap = np.nanmax(abs(table[:LOOPED] - own) / np.nanstd(table, axis=0))
    return {
        "jaxci": {"first": first, "warm": np.median(warm), "mb": memory},
        "a loop": {"first": looped[0], "warm": np.median(looped), "gap": gap},
    }


AT_A_MILLION = {
    "`sm.OLS`": lambda X, y: sm.OLS(y, X).fit().params,
    "`sm.Logit`": logit,
    "`LogisticRegression`": lambda X, t: LogisticRegression().fit(X, t).coef_,
    "`smf.logit`": lambda d: smf.logit("t ~ " + " + ".join(d.columns[:-1]), d).fit(disp=0).params,
    "weighting": lambda X, t: np.mean(t * X[:, 0] / sm.Logit(t, X).fit(disp=0).predict(X)),
}


def at_a_million(title):
    """The peak of the whole process, which does not grow with the resamples."""
    generator = np.random.default_rng(0)
    X = generator.normal(size=(10**6, 10))
    data = [X, 1.0 * (generator.random(len(X)) < expit(X[:, 0] / 2))]
    if "smf" in title:
        data = [pd.DataFrame(X[:, 1:], columns=list("abcdefghi")).assign(t=data[1])]
    result, took = timed(
        lambda: jaxci.bootstrap(AT_A_MILLION[title], *data, n_resamples=200, rng=0)
    )
    return {"kernel": result.kernel, "seconds": took, "mb": peak_mb()}


def _least_squares(X, y):
    return np.linalg.solve(X.T @ X, X.T @ y)


VALIDATED = {
    "squared error": lambda b, X, y: np.mean((y - X @ b) ** 2),
    "accuracy": lambda b, X, y: np.mean((X @ b > 0) == (y > 0)),
}


def validated(score, n, method, experiments=400):
    """The percent of intervals that hold the score of the fitted model on new data."""
    generator = np.random.default_rng(0)

    def data(n):
        X = generator.normal(size=(n, 8))
        return X, X[:, 0] + generator.normal(size=n)

    new, hits = data(50_000), 0
    for seed in range(experiments):
        own = data(n)
        result = jaxci.validate(_least_squares, score, *own, method=method, rng=seed)
        hits += result.low < score(_least_squares(*own), *new) < result.high
    return 100 * hits / experiments


def main(words):
    warnings.simplefilter("ignore")
    if words[:1] == ["--case"]:
        return print(json.dumps(measure(CASES[int(words[1])])))
    if words[:1] == ["--million"]:
        return print(json.dumps(at_a_million(words[1])))
    print(f"{machine.described()}.\n")
    print("| Work | First call | Warm | A loop | Ratio | Gap |\n|---|--:|--:|--:|--:|--:|")
    for _, case, found in measured("bench.fits", CASES, words):
        own, loop = found.values()
        ratio = loop["warm"] / own["warm"]
        verdict = f"{ratio:.0f}×" + " **missed**" * (ratio < (case.target or 0))
        times = map(seconds, [own["first"], own["warm"], loop["warm"]])
        print("|", " | ".join([case.title, *times, verdict, f"{loop['gap']:.0e}"]), "|", flush=True)
    for title in AT_A_MILLION if asks_for("memory", words) else ():
        print(title, in_a_fresh_process("bench.fits", "--million", title), flush=True)
    for title, score in VALIDATED.items() if asks_for("validate", words) else ():
        for n in (60, 150, 600):
            covered = {m: f"{validated(score, n, m):.1f}" for m in ("optimism", ".632+", "oob")}
            print(f"{title}, n = {n}: {covered}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
