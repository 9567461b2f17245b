"""A simulated A/B test that assigns users but records visits: three metrics in each segment."""

import numpy as np
import pandas as pd

import jaxci

generator = np.random.default_rng(0)
user = np.repeat(np.arange(30_000), generator.geometric(0.2, size=30_000))
visits = pd.DataFrame({"segment": np.array(["desktop", "phone", "tablet"])[user % 3]})
visits["treated"] = user % 2 == 1
gain = 1 + 0.3 * (visits.treated & (visits.segment == "phone"))  # only phones buy more often
visits["orders"] = generator.random(len(user)) < gain * generator.beta(2, 12, 30_000)[user]
visits["spend"] = visits.orders * generator.lognormal(3, 0.5, len(user))


def lifts(d):
    new, old = d[d.treated], d[~d.treated]
    orders, spend = new.orders.mean() / old.orders.mean(), new.spend.mean() / old.spend.mean()
    return {"orders": orders - 1, "spend": spend - 1, "basket": spend / orders - 1}


by_user = jaxci.schemes.Clusters(user, strata=visits.treated)
result = jaxci.bootstrap(lifts, visits, by="segment", scheme=by_user, simultaneous="sup-t", rng=0)
table = result.to_frame(null=0)
print(table.round(4).to_string())
result.plot().figure.savefig("ab_test.png")
