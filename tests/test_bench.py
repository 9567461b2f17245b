"""The coverage study measures what it says."""

import jax
import numpy as np
import pytest

import jaxci
from bench import coverage, designs
from tests.support import quietly


@pytest.mark.parametrize("law", coverage.LAWS)
@pytest.mark.slow
def test_the_true_values_of_the_coverage_study(law):
    data = jaxci.simulate(coverage.simulator(law), 10**6, rng=0)
    for own in coverage.STATISTICS.values():
        if law in own.laws:
            result = quietly(jaxci.delta, own.statistic, *own.data(*data))
            assert abs(result.estimate - own.truth(coverage.LAWS[law])) < 4 * result.standard_error


@pytest.mark.slow
def test_a_small_lognormal_mean_is_covered_as_well_as_is_known():
    def procedure(key, x):
        run = jaxci.bootstrap(np.mean, x, n_resamples=999, method="studentized", rng=key)
        return jax.numpy.array([run.confidence_interval, run.interval("bca").confidence_interval]).T

    options = {"truth": np.exp(0.5), "n": 20, "n_experiments": 10_000, "rng": 0}
    result = jaxci.coverage(procedure, jax.random.lognormal, **options)
    assert (abs(result.estimate - [0.92, 0.87]) < 0.005 + 3 * result.standard_error).all()


@pytest.mark.parametrize("design", designs.DESIGNS)
@pytest.mark.slow
def test_a_scheme_covers_the_design_that_it_is_for(design):
    data, truth, procedures = designs.DESIGNS[design]
    found = designs.covered(data, truth, [*procedures.values()][-1], experiments=2000)
    assert found.n_flagged == 0
    assert abs(found.estimate - 0.95) < 0.015 + 2 * found.standard_error
