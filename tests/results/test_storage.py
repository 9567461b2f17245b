"""Pickles, of today and of each released version."""

import copy
import pickle

import jax
import numpy as np
import pytest

from jaxci import Status
from tests.reference.make_pickles import one_of_each
from tests.support import ROOT, close, same_interval


@pytest.fixture(scope="module")
def results():
    return one_of_each()


def test_pickles_and_copies_are_whole(results):
    for result in results.values():
        for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
            assert repr(twin) == repr(result) and jax.tree.structure(twin) == jax.tree.structure(
                result
            )
            jax.tree.map(np.testing.assert_array_equal, twin, result)


def test_stored_pickles_of_version_1_open(results):
    stored = pickle.loads((ROOT / "tests/reference/results_v1.pickle").read_bytes())
    for name, result in stored.items():
        assert type(result) is type(results[name]) and repr(result)
    same_interval(stored["delta"], results["delta"])
    assert stored["delta"].status is Status.OK
    run = stored["bootstrap"]
    close(
        run.interval("percentile", confidence_level=0.5).low["b"], np.sort(run.replicates["b"])[49]
    )
    assert stored["moments"].update([1.0]).n == 41


def test_a_pickle_from_the_future_is_refused(results):
    restore, (name, version, fields) = results["delta"].__reduce__()
    with pytest.raises(ValueError, match="newer jaxci"):
        restore(name, version + 1, fields)
