"""The 99% value at risk of simulated losses. A quantile needs sections, not single rows."""

import numpy as np

import jaxci
from jaxci import stats

losses = np.random.default_rng(0).standard_t(4, size=200_000)  # whose 0.99-quantile is 3.747
value_at_risk = stats.quantile(0.99)

print(jaxci.jackknife(value_at_risk, losses, sections=20))
print(jaxci.sectioning(value_at_risk, losses, sections=20))
print(jaxci.quantile_interval(losses, 0.99))
print("Expected shortfall:", jaxci.sectioning(stats.tail_mean(0.99), losses, sections=20))
