"""Calls that could wait for ever. Each runs in a process of its own, with a time limit."""

import os
import textwrap

import pytest

from tests.support import run_python

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
needs_affinity = pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
CORES = ["all", pytest.param("one", marks=needs_affinity)]

AGAINST_NUMPY = """
import warnings; warnings.simplefilter("ignore")
generator = np.random.default_rng(0)
def check(function, *shapes, count=2000):
    data = [generator.normal(size=shape) for shape in shapes]
    result = jaxci.bootstrap(lambda *d: function(jnp, *d), *data, n_resamples=count, rng=0)
    rows = jaxci.bootstrap_indices(len(data[0]), 20, rng=0)
    expected = [function(np, *(d[r] for d in data)) for r in rows]
    np.testing.assert_allclose(result.replicates[:20], expected, rtol=1e-7, atol=1e-10)
    print(result.kernel)
"""


ON_ONE_CORE = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"


def run(code, cores="all"):
    start = ON_ONE_CORE if cores == "one" else ""  # in time, as JAX starts its threads on first use
    return run_python(start + AGAINST_NUMPY + textwrap.dedent(code), 150).split()


@pytest.mark.parametrize("cores", CORES)
@pytest.mark.parametrize(
    "call",
    [
        "lambda xp, X, y: xp.linalg.lstsq(X, y)[0], (10_000, 5), 10_000",
        "lambda xp, x, y: xp.polyfit(x, y, 2), 1000, 1000",
        "lambda xp, X: xp.linalg.eigvalsh(xp.cov(X.T))[-1], (500, 30)",
        "lambda xp, X, y: xp.linalg.solve(X.T @ X, X.T @ y), (2000, 40), 2000",
    ],
    ids=["lstsq", "polyfit", "eigvalsh", "solve"],
)
@pytest.mark.slow
def test_linear_algebra(call, cores):
    assert run(f"check({call})", cores) != ["host"]


@pytest.mark.parametrize("cores", CORES)
@pytest.mark.slow
def test_other_factorisations_and_ffts(cores):
    kernels = run(
        """
        check(lambda xp, X: xp.linalg.cholesky(X.T @ X)[-1, -1], (200, 60), count=500)
        check(lambda xp, X: abs(xp.linalg.qr(X)[1][-1, -1]), (300, 30), count=500)
        check(lambda xp, X: xp.linalg.inv(X.T @ X).trace(), (100, 40), count=500)
        check(lambda xp, x: abs(xp.fft.rfft(x)[:5]), 4096, count=500)
        """,
        cores,
    )
    assert len(kernels) == 4 and "host" not in kernels


@pytest.mark.slow
def test_linear_algebra_in_a_loop_a_solver_or_a_simulator():
    assert run(
        """
        X, y = generator.normal(size=(400, 40)), generator.normal(size=400)
        def iterated(X, y):
            step = lambda _, b: jnp.linalg.solve(X.T @ X + jnp.diag(b**2), X.T @ y)
            return jax.lax.fori_loop(0, 2, step, jnp.zeros(40))
        fitted = jaxci.root(lambda b, x, y: x * (y - x @ b), np.zeros(40))
        for statistic in (iterated, fitted):
            print(jaxci.bootstrap(statistic, X, y, n_resamples=500, method="normal").n_failed.max())
        largest = lambda X, y: jnp.linalg.svd(X, compute_uv=False)[0]
        print(jaxci.leave_one_out(largest, X, y).size)
        draw = lambda key: jnp.linalg.eigvalsh(jax.random.normal(key, (30, 30)))[-1]
        print(jaxci.simulate(draw, 4000, rng=0).size)
        """
    ) == ["0", "0", "400", "4000"]


@pytest.mark.parametrize("cores", CORES)
@pytest.mark.slow
def test_callbacks_that_use_jax_themselves(cores):
    kernels = run(
        """
        from jax.experimental import io_callback
        def through(callback, inner):
            def function(xp, x):
                like = jax.ShapeDtypeStruct((), x.dtype)
                return x.mean() if xp is np else callback(inner, like, x)
            return function
        check(through(jax.pure_callback, lambda x: np.asarray(jnp.mean(x))), 500, count=300)
        check(through(io_callback, lambda x: np.mean(np.asarray(x))), 500, count=300)
        """,
        cores,
    )
    assert kernels == ["gather", "host"]


@pytest.mark.slow
def test_threads_that_compile_at_once_do_not_crash():
    assert run(
        """
        import time
        from concurrent.futures import ThreadPoolExecutor
        from jaxci._execution.compiling import compiled
        @jax.tree_util.register_static
        class Add:
            def __init__(self, step): self.step = step
            def __call__(self, x): return x + self.step
            def __hash__(self): return self.step
            def __eq__(self, other):
                time.sleep(0)  # lets another thread run, as any Python code may
                return self.step == other.step
        add = lambda i: compiled(Add(i // 3), np.zeros(1 + i // 3 % 7))[0].item()
        with ThreadPoolExecutor(3) as pool:
            print(list(pool.map(add, range(360))) == [i // 3 for i in range(360)])
        """
    ) == ["True"]


@needs_fork
@pytest.mark.parametrize("dispatch", [False, True])
@pytest.mark.slow
def test_a_forked_child_answers_or_says_what_to_do(dispatch):
    in_numpy, same, new = run(
        f"""
        import os, signal
        jax.config.update("jax_cpu_enable_async_dispatch", {dispatch})
        x = generator.normal(size=1000)
        ways = None, schemes.Blocks(5), schemes.Bayesian()
        lows = [jaxci.bootstrap(np.mean, x, scheme=each, rng=0).low for each in ways[:2]]
        if os.fork() == 0:
            signal.alarm(60)
            for scheme, low in zip(ways, [*lows, None]):
                try:
                    print(jaxci.bootstrap(np.mean, x, scheme=scheme, rng=0).low == low, flush=True)
                except RuntimeError as error:
                    print("spawn" if "spawn" in str(error) else error, flush=True)
            os._exit(0)
        os.wait()
        """
    )
    assert in_numpy == "True" and new == "spawn"
    assert same in (["True", "spawn"] if dispatch else ["True"])


@needs_fork
@pytest.mark.slow
def test_a_child_forked_before_jax_starts_and_an_exit_handler_work():
    kernels = run(
        """
        import atexit, os
        cv = lambda xp, x: x.std() / (5 + x.mean())
        if os.fork() == 0:
            check(cv, 1000)
            print(end="", flush=True)
            os._exit(0)
        os.wait()
        check(lambda xp, x: x.mean(), 1000)
        atexit.register(check, cv, 1000)
        """
    )
    assert len(kernels) == 3
