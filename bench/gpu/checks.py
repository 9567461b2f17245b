"""Whether the device gives the right answers, for every kind of array, and when memory runs out."""

import os
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import jax
import numpy as np

import jaxci
from bench.gpu import worker
from bench.record import figure
from jaxci import stats
from jaxci._execution import compiling, device_queue, disk, memory
from jaxci._trials import trials
from jaxci.selftest import try_out

HEALTH = Path(__file__).parents[2] / "examples" / "rand_health.csv"


def needing_gradients(array):
    return worker.in_torch(array).requires_grad_(array.dtype.kind == "f")


KINDS = {
    "NumPy data": lambda trial: trial,
    "JAX arrays": lambda trial: trial.holding(worker.in_jax),
    "PyTorch tensors": lambda trial: trial.holding(needing_gradients),
    "CuPy arrays": lambda trial: trial.holding(worker.in_cupy),
    "under jit": lambda trial: trial.under_jit(),
}


def verdict(passed, note=""):
    return {"verdict": "ok" if passed else "failed", "note": note}


def of_trial(number):
    """A kernel of the self-test, which also fails if two runs differ in any bit."""
    trial = trials()[number]

    def cells(convert):
        found = try_out(convert(trial))
        times = {"first_s": figure(found.first), "warm_s": figure(found.warm)}
        return times | {"gap": figure(found.gap)} | verdict(not found.fault, found.fault)

    # One that has no data is the same for every kind, and the host's kernel cannot be traced.
    kinds = [*KINDS] if trial.data else ["NumPy data", "under jit"]
    kinds = [kind for kind in kinds if (kind, trial.kernel) != ("under jit", "host")]
    return [worker.contended(kind, partial(cells, KINDS[kind])) for kind in kinds]


def watching_chunks(most=np.inf):
    """Records the calls for a chunk on the device. Those of more resamples run out of memory."""
    evaluate = device_queue.evaluate_chunks

    def within_memory(task, start, steps, lanes, capacity):
        if lanes > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return evaluate(task, start, steps, lanes, capacity)

    return mock.patch.object(device_queue, "evaluate_chunks", side_effect=within_memory)


def halving():
    """The planner is told of more memory than the process has. A rehearsal feigns the error."""
    n, count, most = (100, 512, 128) if worker.rehearses() else (2**17 - 100, 8192, np.inf)
    x = np.random.default_rng(0).random((n, 16))
    run = partial(jaxci.bootstrap, stats.mean, x, n_resamples=count, rng=0, method="normal")
    expected = run(batch=128).replicates
    misled = mock.patch.object(memory, "device_working_bytes", return_value=2**50)
    with misled, watching_chunks(most) as watched:
        found = run().replicates
    sizes = list(dict.fromkeys(call.args[3] for call in watched.call_args_list))
    return [verdict(len(sizes) > 1 and np.allclose(found, expected, 1e-12), f"chunks of {sizes}")]


def same_bits():
    """Where a GPU would add floats in any order: a slope by tied ranks, and clusters' totals."""
    n = 300 if worker.rehearses() else 200_000
    x, noise = np.random.default_rng(0).random((2, n))
    options = {"n_resamples": 100, "rng": 0, "method": "studentized"}
    clusters = jaxci.schemes.Clusters(np.arange(n) % 50)
    calls = {
        "studentized AUC": (jaxci.metrics.roc_auc_score, [noise < x, x.round(1)], None),
        "clusters": (stats.ratio, [x, noise], clusters),
    }

    def cells(statistic, data, scheme):
        run = partial(
            jaxci.bootstrap, statistic, *map(worker.in_jax, data), scheme=scheme, **options
        )
        return verdict(all(map(np.array_equal, jax.tree.leaves(run()), jax.tree.leaves(run()))))

    return [worker.contended(name, partial(cells, *call)) for name, call in calls.items()]


def same_buckets():
    x = np.random.default_rng(0).random(300_000)
    run = partial(jaxci.bootstrap, np.mean, n_resamples=100, rng=0, method="normal")
    found = run(worker.in_jax(x))
    with jax.default_device("cpu"):
        expected = run(x)
    is_same = np.allclose(found.replicates, expected.replicates, 1e-12)
    return [verdict(is_same and found.buckets == expected.buckets, f"{found.buckets} buckets")]


def kernels_on_disk():
    """The second call forgets all that was compiled or loaded, as a new process would have."""
    x = worker.in_jax(np.random.default_rng(0).random(1000 if worker.rehearses() else 200_000))
    runs = []
    with TemporaryDirectory() as folder, mock.patch.dict(os.environ, {disk.VARIABLE: folder}):
        for _ in range(2):
            jax.clear_caches()
            compiling._fixed_kernel.cache_clear()
            with worker.compilations() as compiled:
                runs.append((jaxci.bootstrap(np.mean, x, rng=0).replicates, compiled))
    (first, many), (again, few) = runs
    note = f"{len(many)} compilations, then {len(few)}"
    return [verdict(np.array_equal(first, again) and len(few) < len(many), note)]


def small_call():
    """It allocates nothing on the device. A CPU counts none, so a rehearsal only runs it."""
    allocations = lambda: (worker.card().memory_stats() or {}).get("num_allocs")
    before, x = allocations(), np.arange(100.0)
    for method in (jaxci.bootstrap, jaxci.jackknife, jaxci.delta):
        method(lambda v: v.mean() / v.std(), x)
    return [verdict(allocations() == before)]


def first_example():
    """The README's, which must print what it does on a CPU. Its size alone would keep it there."""
    import pandas as pd

    def fewer_visits(d):
        visits = d.groupby(d.coinsurance > 0).visits.mean()
        return 1 - visits[True] / visits[False]

    years = pd.read_csv(HEALTH, comment="#")
    run = partial(jaxci.bootstrap, fewer_visits, years, scheme=jaxci.schemes.Clusters(years.family))
    with watching_chunks() as watched, worker.insisting():
        found = run(rng=0)
    with jax.default_device("cpu"):
        expected = run(rng=0)
    return [
        verdict(
            watched.called and str(found) == str(expected), f"{found.low:.4f} to {found.high:.4f}"
        )
    ]


def rows():
    others = {
        "a chunk halves when memory runs out": halving,
        "two runs give the same bits": same_bits,
        "the CPU's buckets": same_buckets,
        "kernels load from disk": kernels_on_disk,
        "a small call leaves the device alone": small_call,
        "the README's first example": first_example,
    }
    kernels = {trial.name: partial(of_trial, number) for number, trial in enumerate(trials())}
    return {f"check {name}": row for name, row in (others | kernels).items()}
