"""`explain` names the kernel that `bootstrap` takes, and the line that stopped a faster one."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci import schemes, stats
from tests.support import quietly, skewed

X = skewed(60)
FRAME = pd.DataFrame({"x": skewed(140), "g": np.arange(140) // 2})


def helper(x):
    return np.sort(x)[3]


def through_a_helper(x):
    return np.mean(x) + helper(x)


def in_jax(x):
    logs = jnp.log(x)
    return jnp.cumsum(logs)[-1]


def in_pandas(s):
    scaled = s / s.mean()
    return scaled.quantile(0.9)


@pytest.mark.parametrize(
    ("statistic", "data", "scheme", "words"),
    [
        (through_a_helper, X, None, ["`sort`", "in helper: return np.sort(x)[3]", "workers=-1"]),
        (in_jax, X, None, ["in in_jax: return jnp.cumsum(logs)[-1]"]),
        (in_pandas, pd.Series(X), None, ["change with an estimate", "combine them afterwards"]),
        (lambda x: np.average(x, weights=X), X, None, ["Pass that array as data"]),
        (lambda x: np.mean(x > np.mean(x)), X, None, ["delta cannot use it"]),
        (lambda x: np.sqrt(np.mean(x)), X, None, ["delta and the studentized"]),
        (lambda x: np.abs(x - x.mean()).mean(), X, schemes.Poisson(), ["weights on the rows"]),
        (stats.median, X, None, ["order statistics"]),
        (np.mean, X, schemes.Blocks(4), ["A block has 4 rows"]),
        (lambda x: np.percentile(x, 90), X.reshape(20, 3), None, ["several axes", "Clusters"]),
        (lambda d: d.groupby("g").x.sum().std(), FRAME, None, ["at most 64", "by="]),
        (lambda d: d.assign(z=d.x - d.x.mean()).z.std(), FRAME, None, ["Kernel: means"]),
    ],
)
@pytest.mark.mostly_slow
def test_what_it_prints(statistic, data, scheme, words, capsys):
    jaxci.explain(statistic, data, scheme=scheme)
    shown = " ".join(capsys.readouterr().out.split())
    options = {"scheme": scheme, "n_resamples": 9, "method": "normal", "rng": 0}
    assert shown.startswith(
        f"Kernel: {quietly(jaxci.bootstrap, statistic, data, **options).kernel}"
    )
    assert [word for word in words if word not in shown] == []


def test_delta_names_the_line_too():
    with pytest.raises(ValueError, match=r"return np.sort\(x\)\[3\]"):
        jaxci.delta(through_a_helper, X)
