"""A simulated A/B test that assigns users but records visits, so the rows are clustered."""

import numpy as np

import jaxci
from jaxci import schemes

generator = np.random.default_rng(0)
user = np.repeat(np.arange(20_000), generator.geometric(0.1, size=20_000))
treated = user % 2 == 1
spend = generator.lognormal(size=20_000)[user] * generator.exponential(
    1 + 0.1 * treated
)  # a lift of 10%


def lift(spend, treated):
    return spend.mean(where=treated) / spend.mean(where=~treated) - 1


by_user = schemes.Clusters(user, strata=treated)
print("By user:", jaxci.bootstrap(lift, spend, treated, scheme=by_user, rng=0))
print("By visit, far too narrow:", jaxci.bootstrap(lift, spend, treated, rng=0))
