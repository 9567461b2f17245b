"""The bootstrap as a GPU's users write it by hand. Each gives the call to time, for a chunk size.

A statistic takes its library, and resamples whose rows lie along `-1 - trailing axes`. So the same
one serves a batch in PyTorch and one resample under `vmap`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bench.gpu import worker


def mean(xp, x):
    return x.mean(-1)


def means_of_columns(xp, x):
    return x.mean(-2)


def ratio(xp, x, y):
    return x.sum(-1) / y.sum(-1)


def median(xp, x):
    return jnp.median(x, -1) if xp is jnp else x.median(-1).values


def least_squares(xp, x, y):
    return xp.linalg.solve(x.mT @ x, x.mT @ y[..., None])[..., 0]


def auc(xp, labels, scores):
    """Scores tie only with copies of their own row, which no order of the ties changes."""
    along = jnp.take_along_axis if xp is jnp else xp.take_along_dim
    labels = along(labels, scores.argsort(-1), -1)
    below = (1 - labels).cumsum(-1)
    return (labels * below).sum(-1) / (labels.sum(-1) * below[..., -1])


def _ends(replicates):
    return np.quantile(replicates, [0.025, 0.975], axis=0)


def _lanes(data, count, values):
    """The resamples in each of some equal chunks of about so many values."""
    chunks = -(-count // max(values // sum(x.size for x in data), 1))
    return -(-count // chunks)


def torch_randint(statistic, data, count, values, clusters=None):
    """With `clusters`, their totals are resampled. With no statistic, it gives the rows."""
    import torch

    given = list(map(worker.in_torch, data))
    ids, device = None if clusters is None else worker.in_torch(clusters), given[0].device
    n = len(data[0]) if clusters is None else int(clusters.max()) + 1
    lanes = _lanes([x[:n] for x in data], count, values)

    def run():
        generator, units, parts = torch.Generator(device).manual_seed(0), given, []
        if ids is not None:
            units = [x.new_zeros(n).index_add_(0, ids, x) for x in given]
        for _ in range(0, count, lanes):
            rows = torch.randint(
                n, (lanes, n), generator=generator, device=device, dtype=torch.int32
            )
            parts.append(rows if statistic is None else statistic(torch, *(x[rows] for x in units)))
        found = torch.cat(parts)[:count].cpu().numpy()
        return None if statistic is None else _ends(found)

    return run


def vmap_of_choice(statistic, data, count, values, clusters=None):
    given = list(map(worker.in_jax, data))
    ids = None if clusters is None else worker.in_jax(clusters)
    n = len(data[0]) if clusters is None else int(clusters.max()) + 1
    lanes = _lanes([x[:n] for x in data], count, values)

    @jax.jit
    def replicates(units, ids):
        if ids is not None:
            units = [jax.ops.segment_sum(x, ids, n) for x in units]

        def one(key):
            rows = jax.random.choice(key, n, (n,))
            return rows if statistic is None else statistic(jnp, *(x[rows] for x in units))

        keys = jax.random.split(jax.random.key(0), (-(-count // lanes), lanes))
        found = jax.lax.map(jax.vmap(one), keys)
        return found.reshape(-1, *found.shape[2:])[:count]

    def run():
        with jax.enable_x64(True):
            found = np.asarray(replicates(given, ids))
        return None if statistic is None else _ends(found)

    return run
