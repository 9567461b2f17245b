"""Two simulated classifiers on one test set.

Their own intervals overlap. But they tend to fail on the same rows, and resampling those rows
together shows that one is better.
"""

import numpy as np

import jaxci

generator = np.random.default_rng(0)
label = generator.random(1000) < 0.5
evidence = 2.0 * label - 1 + generator.normal(size=1000)
old, new = (evidence + noise * generator.normal(size=1000) > 0 for noise in (0.5, 0.1))


def accuracies(label, old, new):
    before, after = (old == label).mean(), (new == label).mean()
    return {"old": before, "new": after, "gain": after - before}


print(jaxci.bootstrap(accuracies, label, old, new, rng=0))
