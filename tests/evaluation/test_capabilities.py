"""Which evaluations each kind of statistic offers, and what they say that they can do."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci import stats
from jaxci._data.preparation import prepare
from jaxci._designs import Design
from jaxci._evaluation.of_plan import is_smooth
from jaxci._execution.entry import entry_point
from jaxci._statistics.recognise import as_statistic
from tests.support import close, skewed

x = skewed(30)
PLAIN = ["gather", "host"]


@pytest.mark.parametrize(
    ("statistic", "names", "smooth", "closed", "ranks"),
    [
        (stats.var, ["means", *PLAIN], True, True, False),
        (stats.median, ["order", *PLAIN], True, True, True),
        (lambda v: v.mean() ** 2, ["means", *PLAIN], True, True, False),
        (lambda v: jnp.floor(v.mean()), ["means", *PLAIN], False, True, False),
        (jaxci.weighted(lambda w, v: w @ v), ["weights", *PLAIN], True, False, False),
        (jnp.max, PLAIN, False, False, False),
        (lambda v: np.sort(v)[-1], ["host"], False, False, False),
    ],
)
@entry_point
def test_evaluations_come_fastest_first_and_agree(statistic, names, smooth, closed, ranks):
    data = prepare([x])
    best, *rest = every = list(as_statistic(statistic, [], "").evaluations(data, Design.of(data)))
    assert [each.kernels()[0] for each in every] == names
    can = is_smooth(best), best.leaves_out_at_once(0, best.layouts[0]), best.tails is not None
    assert can == (smooth, closed, ranks) and not any(map(is_smooth, rest))
    close([each.estimate[0] for each in every], [statistic(x)] * len(every))
