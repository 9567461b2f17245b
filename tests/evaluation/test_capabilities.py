"""Which forms each kind of statistic offers, and what their types say that they can do."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci import stats
from jaxci._data.preparation import prepare
from jaxci._designs import Design
from jaxci._evaluation.form import HasClosedForm, RestsOnRanks, is_smooth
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
def test_forms_come_fastest_first_and_agree(statistic, names, smooth, closed, ranks):
    data = prepare([x])
    best, *rest = forms = list(as_statistic(statistic, [], "").forms(data, Design.of(data)))
    assert [form.name for form in forms] == names
    can = is_smooth(best), isinstance(best, HasClosedForm), isinstance(best, RestsOnRanks)
    assert can == (smooth, closed, ranks) and not any(map(is_smooth, rest))
    close([form.estimate[0] for form in forms], [statistic(x)] * len(forms))
