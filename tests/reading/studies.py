"""An observational study, and analyses of it as people write them."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn import metrics
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

families, links = sm.families, sm.families.links


def study(n=240, seed=0):
    g = np.random.default_rng(seed)
    d = pd.DataFrame({"a": g.normal(size=n), "b": g.normal(size=n), "w": g.uniform(1, 2, n)})
    d["z"] = g.integers(2, size=n)
    d["t"] = 1 * (g.random(n) < expit(d.a / 2 - d.b / 2 + 2 * d.z - 1))
    d["m"] = d.t + d.a / 2 + g.normal(size=n)
    d["y"] = d.t + d.m / 2 + d.a + d.b + g.normal(size=n)
    d["k"] = g.poisson(d.w * np.exp(d.a / 3))
    d["cost"] = g.gamma(8, np.exp(d.a / 8))
    return d.assign(g=g.choice(["north", "east", "west"], n), site=np.arange(n) // 6)


def weighting(d):
    p = smf.logit("t ~ a + b", d).fit(disp=0).predict(d)
    return (d.t * d.y / p - (1 - d.t) * d.y / (1 - p)).mean()


def g_computation(d):
    fit = smf.ols("y ~ t * a + b + g", d).fit()
    return (fit.predict(d.assign(t=1)) - fit.predict(d.assign(t=0))).mean()


def aipw(d):
    p = smf.logit("t ~ a + b", d).fit(disp=0).predict(d)
    m0, m1 = (smf.ols("y ~ a + b", d[d.t == arm]).fit().predict(d) for arm in (0, 1))
    return np.mean(m1 - m0 + d.t * (d.y - m1) / p - (1 - d.t) * (d.y - m0) / (1 - p))


def mediation(d):
    mediator, outcome = smf.ols("m ~ t + a", d).fit(), smf.ols("y ~ t * m + a", d).fit()
    m0, m1 = (mediator.predict(d.assign(t=arm)) for arm in (0, 1))
    treated = d.assign(t=1)
    indirect = outcome.predict(treated.assign(m=m1)) - outcome.predict(treated.assign(m=m0))
    return {"indirect": indirect.mean(), "product": mediator.params["t"] * outcome.params["m"]}


def two_stages(d):
    d = d.copy()
    d["t_hat"] = smf.ols("t ~ z + a", d).fit().fittedvalues
    return smf.ols("y ~ t_hat + a", d).fit().params


def two_stages_by_arrays(d):
    t_hat = sm.OLS(d.t, sm.add_constant(d[["z", "a"]])).fit().predict()
    return sm.OLS(d.y.values, sm.add_constant(np.column_stack([t_hat, d.a]))).fit().params


def structural_model(d):
    p = smf.probit("t ~ a + b", d).fit(disp=0).predict(d).clip(0.02, 0.98)
    weights = np.where(d.t == 1, 1 / p, 1 / (1 - p))
    return smf.glm("k ~ t", d, family=families.Poisson(), var_weights=weights).fit().params["t"]


def partialled_out(d):
    controls = sm.add_constant(d[["a", "b"]])
    left = pd.DataFrame({name: sm.OLS(d[name], controls).fit().resid for name in ("y", "t")})
    return smf.ols("y ~ t - 1", left).fit().params


def trimmed(d):
    d = d.assign(p=smf.logit("t ~ a + b", d).fit(disp=0).predict())
    d = d[(d.p > 0.2) & (d.p < 0.8)]
    return smf.wls("y ~ t", d, weights=d.t / d.p + (1 - d.t) / (1 - d.p)).fit().params["t"]


def with_dummies(d):
    X = pd.get_dummies(d[["a", "g"]], drop_first=True, dtype=float)
    return sm.OLS(d.y, sm.add_constant(X)).fit().params


def by_location(d):
    d = d.copy()
    d["p"] = smf.logit("t ~ a + b", d).fit(disp=0).predict()
    d.loc[d.t == 1, "odds"] = 1.0
    d.loc[d.t == 0, "odds"] = d.loc[d.t == 0, "p"] / (1 - d.p[d.t == 0])
    fit, treated = smf.wls("y ~ t + a", d, weights=d.odds).fit(), d.copy()
    treated.loc[:, "t"] = 1
    treated.loc[treated.a > 1, "a"] = 1
    return (fit.predict(treated) - d.y).mean()


def decomposed(d):
    X0, X1 = (pd.get_dummies(d.loc[d.t == t, ["a", "g"]], drop_first=True) * 1.0 for t in (0, 1))
    slopes = sm.OLS(d.y[d.t == 0], sm.add_constant(X0)).fit().params.drop("const")
    return (X1.mean() - X0.mean()) @ slopes


def with_a_local_name(d):
    squashed = lambda x: np.tanh(x)  # noqa: F841 (the formula reads it)
    return smf.ols("np.log(cost) ~ squashed(a) + I(b ** 2)", d).fit().params


def in_sklearn(d):
    X, t, y = d[["a", "b"]].to_numpy(), d.t.to_numpy(), d.y.to_numpy()
    p = LogisticRegression().fit(X, t).predict_proba(X)[:, 1]
    model = Ridge(alpha=5)
    model.fit(X[t == 1], y[t == 1], sample_weight=1 / p[t == 1])
    return model.predict(X).mean() - LinearRegression().fit(X[t == 0], y[t == 0]).predict(X).mean()


TIGHT = {"solver": "newton-cholesky", "tol": 1e-12}
_SHARED = LogisticRegression(**TIGHT)


def scores(d):
    X = d[["a", "b"]]
    model = clone(_SHARED).fit(X, d.t)
    p = _SHARED.fit(X, d.t, sample_weight=d.w).predict_proba(X)[:, 1]
    of_chances = metrics.roc_auc_score(d.t, p), metrics.brier_score_loss(d.t, p)
    return [*of_chances, model.score(X, d.t), metrics.f1_score(d.t, model.predict(X))]


def glm(formula, family, **columns):
    def params(d):
        given = {option: d[name] for option, name in columns.items()}
        return smf.glm(formula, d, family=family, **given).fit().params

    return params


def at_points(d):
    fit = smf.poisson("k ~ a + g", d, exposure=d.w).fit(disp=0)
    points = pd.DataFrame({"a": [0, 1], "g": ["east", "west"]})
    return [*fit.predict(points), fit.predict().mean(), fit.resid.std(), fit.fittedvalues.mean()]


def at_points_by_arrays(d):
    X, y = d[d.t == 1][["a", "w"]].values, d.y[d.t == 1].values
    fit = sm.OLS(y, X).fit()
    return np.r_[
        fit.rsquared_adj, fit.predict([1, 2]), LinearRegression().fit(X, y).predict([[0, 3]])
    ]


def of_two_targets(kind):
    def coefficients(d):
        model = kind().fit(d[["a", "b"]], d[["y", "m"]], d.w)
        return np.r_[
            model.coef_.ravel(), model.intercept_, model.score(d[["a", "b"]], d[["y", "m"]])
        ]

    return coefficients


SMOOTH = {
    "weighting": weighting,
    "g-computation": g_computation,
    "AIPW": aipw,
    "mediation": mediation,
    "two stages": two_stages,
    "two stages by arrays": two_stages_by_arrays,
    "a structural model": structural_model,
    "partialled out": partialled_out,
    "dummies": with_dummies,
    "by location": by_location,
    "decomposed": decomposed,
    "a local name": with_a_local_name,
    "scikit-learn": in_sklearn,
    "at points": at_points,
    "at points by arrays": at_points_by_arrays,
    "no intercept": lambda d: [(f := sm.WLS(d.y, d.a, d.w).fit()).rsquared, *f.bse],
    "margins": lambda d: smf.logit("t ~ a + g", d).fit(disp=0).get_margeff(dummy=True).margeff,
    "margins of counts": lambda d: smf.poisson("k ~ a + w", d).fit(disp=0).get_margeff().margeff,
    "BFGS": lambda d: smf.logit("t ~ a", d).fit(method="bfgs", disp=0).params,
    "robust errors": lambda d: smf.ols("y ~ t", d).fit(cov_type="HC3").params,
    "binomial": glm("t ~ a", families.Binomial(), offset="b", freq_weights="w"),
    "trials": glm("k + I(z + 1) ~ a", families.Binomial(links.CLogLog())),
    "a boolean response": glm("I(y > 1) ~ b", families.Binomial(links.Probit())),
    "Poisson": glm("k ~ a + C(z)", families.Poisson(), exposure="w"),
    "gamma": glm("cost ~ a", families.Gamma(links.Log()), var_weights="w"),
    "Gaussian": glm("cost ~ a", families.Gaussian(links.Log())),
    "Gaussian with an offset": glm("y ~ a", families.Gaussian(), offset="b"),
    "missing values": lambda d: smf.ols("y ~ a", d.assign(a=d.a.where(d.w < 1.8))).fit().params,
    "two targets": of_two_targets(LinearRegression),
    "two targets of a ridge": of_two_targets(Ridge),
    "text labels": lambda d: (
        LogisticRegression(**TIGHT).fit(d[["a"]], d.t.map({0: "n", 1: "y"})).coef_
    ),
    "liblinear": lambda d: LogisticRegression(solver="liblinear").fit(d[["a"]], d.t).intercept_,
}
ROUGH = {
    "trimmed": trimmed,
    "scores": scores,
    "a quantile of residuals": lambda d: np.median(np.abs(smf.ols("y ~ a", d).fit().resid)),
}
