"""Revenue per customer over a simulated year, by three methods that take the same statistic."""

import numpy as np

import jaxci

generator = np.random.default_rng(0)
customers = generator.poisson(40, size=365)
revenue = generator.gamma(2 * customers, 12.5)  # 25 per customer, on average


@jaxci.of_means
def per_customer(revenue, customers):
    return revenue / customers


print(jaxci.bootstrap(per_customer, revenue, customers, rng=0))
print(jaxci.jackknife(per_customer, revenue, customers))
print(jaxci.delta(per_customer, revenue, customers))
