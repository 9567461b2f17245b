"""An experiment's report from Parquet files, on a Dask cluster.

It needs `pip install ".[dask]"`. It makes up two million sessions, in which the new page raises
what a visit earns by 5% on phones alone. For a real cluster, give `Client` its scheduler's address.
"""

import tempfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client

import jaxci

USERS, DAYS = 400_000, 8


def sessions_of(day):
    generator = np.random.default_rng(day)
    user = generator.integers(USERS, size=250_000)  # so a user's rows lie in many files
    is_new, on_phone = user % 2 == 1, user % 3 == 0
    visits, taste = 1 + generator.poisson(1, len(user)), 0.5 + user % 11 / 10
    revenue = generator.gamma(visits / 4) * taste * np.where(is_new & on_phone, 1.05, 1)
    device = pd.Categorical.from_codes(1 * on_phone, ["desktop", "phone"])
    return pd.DataFrame(
        {"user": user, "device": device, "is_new": is_new, "visits": visits, "revenue": revenue}
    )


def lift(d):
    new, old = d[d.is_new], d[~d.is_new]
    return (new.revenue.sum() / new.visits.sum()) / (old.revenue.sum() / old.visits.sum()) - 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Client(n_workers=2, dashboard_address=None):
        dd.from_map(sessions_of, range(DAYS)).to_parquet(folder)
        sessions, users = dd.read_parquet(folder), jaxci.schemes.Clusters("user")
        result = jaxci.bootstrap(lift, sessions, scheme=users, by="device", rng=0)
    print(result)
    print("p-values:", result.p_value().round(4))
