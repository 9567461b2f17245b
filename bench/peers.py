"""The peers at their best settings. Each function sets one up, and returns the call to time."""

import time

import numpy as np


def scipy_bootstrap(data, statistic, count, method="BCa", vectorized=True, **options):
    from scipy.stats import bootstrap

    def run(batch, count, method):
        settings = {"paired": len(data) > 1, "vectorized": vectorized, "rng": 0, **options}
        return bootstrap(data, statistic, n_resamples=count, batch=batch, method=method, **settings)

    def trial(batch):
        start = time.perf_counter()
        run(batch, max(2**22 // data[0].size, 16), "percentile")
        return time.perf_counter() - start

    batches = {max(2**power // data[0].size, 1) for power in (15, 17, 19, 21)}
    best = min(batches, key=lambda batch: min(trial(batch), trial(batch)))
    return lambda: run(best, count, method).confidence_interval


def scipy_loop(n, on_rows, count):
    """For a function that takes no batches, in whose calls nearly all the time goes."""
    from scipy.stats import bootstrap

    options = {"n_resamples": count, "batch": max(2**17 // n, 1), "vectorized": False, "rng": 0}
    return lambda: bootstrap((np.arange(n),), on_rows, **options).confidence_interval


def foostrap(data, statistic, count, **options):
    from foostrap import foostrap

    sample = data[0] if len(data) == 1 else np.column_stack(data)
    options = {"statistic": statistic, "boot_samples": count, "random_state": 0, **options}
    return lambda: foostrap(sample, **options).ci


def arch(x, count, block=None, **options):
    from arch.bootstrap import IIDBootstrap, StationaryBootstrap

    def run():
        sampler = (
            IIDBootstrap(x, seed=0) if block is None else StationaryBootstrap(block, x, seed=0)
        )
        return sampler.conf_int(np.mean, count, **options)[:, 0]

    return run


def resample_jackknife(x):
    from resample import jackknife

    return lambda: normal_interval(x.mean(), jackknife.variance(np.mean, x) ** 0.5)


def statsmodels_logits(X, y, count):
    from statsmodels.api import Logit

    def run():
        start, generator = Logit(y, X).fit(disp=0).params, np.random.default_rng(0)
        resamples = (generator.integers(len(y), size=len(y)) for _ in range(count))
        options = {"start_params": start, "disp": 0, "skip_hessian": True}
        fits = [
            Logit(y[rows], X[rows], check_rank=False).fit(**options).params for rows in resamples
        ]
        return np.quantile(fits, [0.025, 0.975], axis=0)

    return run


def normal_interval(estimate, error):
    return estimate - 1.959963984540054 * error, estimate + 1.959963984540054 * error


def numpy_ratio_delta(x, y):
    def run():
        below = y.mean()
        ratio = x.mean() / below
        residual = x - ratio * y
        return normal_interval(ratio, (residual @ residual / (len(x) - 1) / len(x)) ** 0.5 / below)

    return run


def numpy_cluster_ratio(x, y, ids, count, batch=8):
    def run():
        above, below = np.bincount(ids, x), np.bincount(ids, y)
        generator, values = np.random.default_rng(0), []
        for _ in range(count // batch):
            drawn = generator.integers(len(above), size=(batch, len(above)))
            values.append(above.take(drawn).sum(axis=1) / below.take(drawn).sum(axis=1))
        return np.quantile(values, [0.025, 0.975])

    return run


def scipy_coverage(experiments, n, count, together):
    """The interval of the coverage, from `together` experiments in each call."""
    from scipy.stats import bootstrap

    def run():
        generator, hits = np.random.default_rng(0), 0
        for sets in generator.lognormal(size=(experiments // together, together, n)):
            data = sets if together > 1 else sets[0]
            low, high = bootstrap(
                (data,), np.mean, n_resamples=count, axis=-1, rng=generator
            ).confidence_interval
            hits += np.sum((low <= np.exp(0.5)) & (np.exp(0.5) <= high))
        share = hits / experiments
        return normal_interval(share, (share * (1 - share) / experiments) ** 0.5)

    return run


def scipy_moments(chunk, repeats):
    """Each chunk's four moments, without the work of merging them."""
    from scipy.stats import kurtosis, skew

    def run():
        for _ in range(repeats):
            moments = chunk.mean(), chunk.var(), skew(chunk), kurtosis(chunk)
        return moments[2:]

    return run
