"""An experiment's table, and ways to cut it up."""

import jax
import numpy as np
import pandas as pd

from tests.support import close


def sessions(n, users, seed=0):
    generator = np.random.default_rng(seed)
    user = generator.integers(users, size=n)
    taste = generator.lognormal(sigma=0.4, size=users)[user]
    columns = {"user": user, "arm": np.where(user % 2, "new", "old"), "site": user % 5}
    columns |= {"visits": 1 + generator.poisson(2, n), "note": "text"}
    frame = pd.DataFrame(columns | {"country": generator.choice(["fr", "de", "uk"], n)})
    return frame.assign(spend=taste * generator.exponential(size=n) + frame.site)


def per_visit(d):
    return d.spend.sum() / d.visits.sum()


def lift(d):
    means = d.groupby("arm").spend.mean()
    return means["new"] / means["old"] - 1


def cut(frame, rows):
    return (frame[start : start + rows] for start in range(0, len(frame), rows))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def same_result(found, expected, rtol=1e-8):
    for name in ("estimate", "low", "high", "standard_error", "n", "status"):
        close(flat(getattr(found, name)), flat(getattr(expected, name)), rtol, equal_nan=True)
    assert np.array_equal(found.groups, expected.groups)
    assert found.group_names == expected.group_names
