"""The quantiles of t that are found without SciPy are SciPy's."""

import numpy as np
from scipy import stats

from jaxci import _student
from tests.support import close, run_python


def test_quantiles():
    tails = [_student.LEAST_TAIL, 0.001, 0.025, 0.05, 0.3, 0.4999, 0.5]
    for degrees in (*range(1, 13), 29, 100, 999, 1000, 1001, 10**5, 10**9):
        found = [_student.score_beyond(tail, degrees) for tail in tails]
        close(stats.t.sf(found, degrees), tails, 2e-10, 0)
    close(_student.score_beyond(0.025, 1), 1 / np.tan(np.pi / 40), 1e-13)


def test_a_first_interval_imports_no_part_of_scipy():
    code = """
        import sys
        x = np.random.default_rng(0).normal(size=500)
        jaxci.sectioning(np.mean, x), jaxci.jackknife(np.mean, x), jaxci.mean_interval(x)
        print([name for name in sys.modules if name.startswith("scipy.")])
    """
    assert run_python(code).strip() == "[]"
