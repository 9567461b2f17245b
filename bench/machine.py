"""What a figure was measured on."""

import os
import re
import subprocess
import sys
from functools import cache
from importlib.metadata import version

from numpy._core._multiarray_umath import __cpu_features__

_WIDTHS = {"AVX-512": "AVX512F", "AVX2": "AVX2", "SVE": "SVE", "NEON": "ASIMD"}


def vector_width():
    """The widest vectors that the processor has and that `--xla_cpu_max_isa` leaves to XLA."""
    own = [name for name, feature in _WIDTHS.items() if __cpu_features__.get(feature)]
    capped = re.search(r"--xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))
    return capped[1] if capped and capped[1] in own else next(iter(own), "narrow")


@cache
def described():
    # The children need the device's memory, so this process never opens it.
    code = "import jax; print(jax.devices()[0].device_kind)"
    device = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    return f"jax {version('jax')} on {device}, {os.cpu_count()} cores with {vector_width()} vectors"
