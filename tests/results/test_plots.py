"""The two pictures of a result."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxci
from jaxci import stats
from tests.reference.make_pickles import one_of_each
from tests.support import close, normal, quietly, skewed

x = skewed(50)


@pytest.fixture(scope="module")
def results():
    return one_of_each()


def test_the_distribution_plot_marks_the_interval():
    result = jaxci.bootstrap(np.mean, x, rng=0)
    ax = result.plot()
    close([line.get_xdata()[0] for line in ax.lines], [result.estimate, result.low, result.high])
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1, abs=2e-3)
    plt.close("all")


@pytest.mark.slow
def test_the_forest_plot_has_a_line_for_each_output(results):
    result = jaxci.bootstrap(stats.mean, {"$a$": x, "b": 2 * x}, rng=0)
    _, ax = plt.subplots()
    assert result.plot(ax) is ax
    close(ax.collections[0].get_segments()[1][:, 0], (result.low["b"], result.high["b"]))
    odd = (
        quietly(jaxci.bootstrap, np.mean, np.ones(5), rng=0),
        jaxci.delta(stats.mean, normal(6, 500), alternative="less"),
    )
    for each in (*odd, *results.values()):
        if isinstance(each, jaxci.Interval):
            each.plot().figure.canvas.draw()
    plt.close("all")
