"""Many outputs, whose replicates are gone through in pieces, on several threads."""

import numpy as np

from jaxci._execution.pool import on_each_core
from jaxci._results.replicates import Replicates
from tests.support import close, skewed

VALUES = skewed(4000, 333)


def test_each_output_gets_its_own_summaries():
    found, ranks = Replicates(VALUES, np.ones(333), 1e-16), 12 * np.arange(333)
    close(found.quantiles((ranks[None] + 0.5) / 4000)[0], np.sort(VALUES, 0)[ranks, range(333)])
    close(found.standard_error, VALUES.std(axis=0, ddof=1))
    close(found.share_below, (VALUES < 1).mean(axis=0))


def test_a_thread_of_the_pool_does_not_wait_for_the_pool():
    close(on_each_core(lambda i: Replicates(VALUES, i, 1e-16).bias + i, 64)[-1], VALUES.mean(0))
