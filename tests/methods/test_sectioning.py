"""Sections within strata and of whole clusters, against plain loops."""

import numpy as np
import pytest
import scipy.stats

import jaxci
from jaxci import Status, schemes
from tests.support import close, quietly, skewed

x = skewed(240)
STATISTICS = {
    "means": (lambda v: np.log(v.mean()), None),
    "weights": (np.median, None),
    "gather": (np.median, "gather"),
    "host": (np.median, "host"),
}


def check(name, scheme, section_of_row):
    statistic, kernel = STATISTICS[name]
    result = quietly(
        jaxci.sectioning, statistic, x, sections=4, center="sections", scheme=scheme, kernel=kernel
    )
    values = [statistic(x[section_of_row == section]) for section in range(4)]
    close(result.section_estimates, values)
    close(result.confidence_interval, scipy.stats.ttest_1samp(values, 0).confidence_interval())


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.mostly_slow
def test_a_section_takes_its_share_of_each_stratum(name):
    section = np.r_[np.arange(80) // 20, np.arange(160) // 40]
    check(name, schemes.Strata(np.arange(240) >= 80), section)


@pytest.mark.parametrize("name", ["means", "weights", "host"])
@pytest.mark.mostly_slow
def test_a_section_takes_whole_clusters(name):
    user = np.r_[np.arange(40), np.random.default_rng(0).integers(40, size=200)]
    check(name, schemes.Clusters(user), user // 10)


def test_strata_that_do_not_divide_keep_their_weight_in_each_section():
    stratum = np.arange(240) >= 13
    result = quietly(jaxci.sectioning, np.mean, 1.0 * stratum, scheme=schemes.Strata(stratum))
    close(result.section_estimates, np.full(10, stratum.mean()))
    on_host = {"scheme": schemes.Strata(stratum), "kernel": "host"}
    assert quietly(jaxci.sectioning, np.mean, x, **on_host).has(Status.SMALL_STRATA)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (schemes.Strata(np.arange(240) < 5), "the 5 rows of the smallest stratum"),
        (schemes.Clusters(np.arange(240) % 6), "the 6 clusters"),
        (schemes.Frequencies(np.ones(240, int)), "no order"),
        (schemes.Blocks(4), "needs bootstrap"),
    ],
)
def test_a_scheme_that_has_no_such_sections_is_refused(scheme, message):
    with pytest.raises(ValueError, match=message):
        jaxci.sectioning(np.mean, x, scheme=scheme)
