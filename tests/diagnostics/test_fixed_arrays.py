"""An array that the statistic joins to its rows is flagged even where their order does not show."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxci
from tests.support import close, flags_of, normal, replicates_of

N = 200
before = normal(N)
after = before + 0.2 * normal(N, seed=1)
earlier = pd.Series(before)
frame = pd.DataFrame({"y": after, "x": before, "arm": np.arange(N) % 2})
ones, ranks = np.ones(N), np.arange(N)

JOINED = {
    "looked up": (lambda d: (d.y - earlier.loc[d.index]).mean(), frame, {}),
    "aligned": (lambda d: (d.y - earlier).mean(), frame, {}),
    "aligned in groups": (lambda d: (d.y - earlier).mean(), frame, {"by": "arm"}),
    "an array in a frame": (lambda d: (d.y - before).mean(), frame, {}),
    "NumPy": (lambda y: np.mean(y - before), after, {}),
    "JAX": (lambda y: jnp.mean(y - before), after, {}),
}
SOUND = {
    "a constant of the frame": (lambda d: d.y.rank().corr(d.x) - frame.y.mean(), frame),
    "aligned within": (lambda d: (d.y - d.x[d.arm == 1]).rank().corr(d.y) + len(frame), frame),
    "a fresh series": (lambda d: (pd.Series(d.x.tolist()) - d.y).mean() + len(before), frame),
    "its squares": (lambda d: ((pd.Series(d.x.tolist()) - d.y) ** 2).sum() + len(before), frame),
    "an intercept": (lambda y: np.linalg.solve([[ones @ ones]], [ones @ y]), after),
    "weights of ranks": (lambda y: np.sort(y) @ ranks / N**2, after),
    "weights of ranks in JAX": (lambda y: jnp.sort(y) @ ranks / N**2, after),
    "another sample": (lambda y: np.sort(y)[20:-20].mean() - before.mean(), after),
}


@pytest.mark.parametrize("case", JOINED)
@pytest.mark.mostly_slow
def test_a_held_array_that_meets_the_rows_is_flagged(case):
    statistic, data, options = JOINED[case]
    found = flags_of(jaxci.bootstrap, statistic, data, n_resamples=99, **options)
    assert "FIXED_ARRAY" in found and "ROW_ORDER" not in found


def test_one_that_is_indexed_by_the_rows_own_numbers_is_resampled_with_them():
    found = replicates_of(lambda d: (d.y - before[d.index]).std(), frame, count=8)
    close(found, (after - before)[jaxci.bootstrap_indices(N, 8, rng=0)].std(axis=1, ddof=1))


@pytest.mark.parametrize("case", SOUND)
@pytest.mark.mostly_slow
def test_one_that_does_not_is_quiet(case):
    assert "FIXED_ARRAY" not in flags_of(jaxci.bootstrap, *SOUND[case], n_resamples=99)


@pytest.mark.slow
def test_the_jackknife_flags_it_too_and_the_remedy_is_right():
    assert "FIXED_ARRAY" in flags_of(jaxci.jackknife, *JOINED["aligned"][:2])
    result = jaxci.jackknife(lambda d, held: (d.y - held).mean(), frame, earlier)
    assert result.standard_error == pytest.approx((frame.y - earlier).sem())
