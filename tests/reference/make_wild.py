"""Writes wild.json from the wildboottest package:  python make_wild.py > wild.json"""

import json
from importlib.metadata import version

import numpy as np
from wildboottest.wildboottest import WildboottestCL

B, NULLS = 399_999, [-0.5, 0, 0.4, 1]

generator = np.random.default_rng(0)
ids = np.repeat(np.arange(10), [3, 4, 5, 6, 8, 9, 11, 13, 16, 20])
own, shared = generator.normal(size=(2, len(ids))), generator.normal(size=(2, 10))[:, ids]
x, y = (own + shared / 2).round(3)
design = np.c_[np.ones(len(ids)), ids % 2, x]


def p_value(column, null, weights, tails):
    """The package tests only for 0, so the null is taken out of y."""
    chosen = np.eye(3)[column]
    test = WildboottestCL(design, y - null * design[:, column], ids, chosen, B, seed=0)
    test.get_scores("11", impose_null=True)
    test.get_weights(weights)
    for step in (test.get_numer, test.get_denom, test.get_tboot, test.get_vcov, test.get_tstat):
        step()
    test.get_pvalue(tails)
    return float(test.pvalue)


out = {"source": f"wildboottest {version('wildboottest')}", "B": B, "nulls": NULLS}
out |= {"ids": ids.tolist(), "x": x.tolist(), "y": y.tolist()}
for weights in ("rademacher", "webb", "mammen"):
    out[weights] = [[p_value(j, null, weights, "equal-tailed") for j in range(3)] for null in NULLS]
out["symmetric"] = [[p_value(j, null, "webb", "two-tailed") for j in range(3)] for null in NULLS]
print("{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in out.items()) + "\n}")
