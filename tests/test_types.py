"""What a caller's type checker makes of the public names."""

import re
import subprocess
import sys

import pytest

from tests.support import ROOT

# The checker must refuse exactly the lines that end in a comment.
CALLER = """
import jax
import numpy as np
import jaxci
from jaxci import schemes, stats

x = np.arange(10.0)
result = jaxci.bootstrap(np.mean, x, method="BCa", scheme=schemes.Blocks(2, "moving"), rng=0)
low, high = result.confidence_interval
width: float = float(high - low) / 2
covered: bool = bool(low < 4.5 <= high) and not result.status & jaxci.Status.BIASED
print(f"{abs(result.bias):.2f}", np.sort(result.replicates), result.replicates.shape)
both = jaxci.delta(lambda a, b: {"gap": a.mean() - b.mean()}, [1, 2], {"b": x}, paired=False)
gap: float = float(both.estimate["gap"])
count: int = result.interval("percentile", alternative="less").n_resamples
jaxci.jackknife(stats.quantile([0.1, 0.9]), jax.numpy.ones(9), devices="all", kernel="host")
jaxci.run_until(np.mean, jax.random.normal, abs_error=0.1, rng=jax.random.key(0))
jaxci.bootstrap(np.mean, x, method="bcx")  # no such method
jaxci.bootstrap(np.mean, x, scheme=x)  # labels are no scheme
jaxci.bootstrap(np.mean, x, rng="0")  # no seed
jaxci.bootstrap(x, np.mean)  # SciPy's order
jaxci.delta(np.mean, x, alternative="left")  # no such side
jaxci.delta(np.mean, x, nan_policy="drop")  # no such policy
jaxci.minimum(np.add, jax.random.normal, upper="again")  # no such estimator
text: str = result.low  # numbers
seed: int = result.seed  # None for a traced key
"""


@pytest.mark.slow
def test_options_and_fields_have_real_types():
    pytest.importorskip("mypy")
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "-c", CALLER]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600).stdout
    refused = set(map(int, re.findall(r"^<string>:(\d+): error", found, re.M)))
    assert refused == {i for i, line in enumerate(CALLER.split("\n"), 1) if "  # " in line}, found
