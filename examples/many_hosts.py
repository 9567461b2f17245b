"""One bootstrap shared among processes. Start one on each host, with the address of the first:

    python examples/many_hosts.py 127.0.0.1:8476 2 0 &
    python examples/many_hosts.py 127.0.0.1:8476 2 1

The arguments are the address, the number of processes, and this one's number. Without them it
runs alone, and gives the same interval.
"""

import sys

import jax
import numpy as np

import jaxci

if len(sys.argv) > 1:
    address, processes, number = sys.argv[1:]
    jax.distributed.initialize(
        address,
        int(processes),
        int(number),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )

x = np.random.default_rng(0).lognormal(size=10_000)  # every process holds all the data
result = jaxci.bootstrap(np.mean, x, n_resamples=50_000, rng=0, devices="all")
if jax.process_index() == 0:
    print(result)
