"""Arrays of PyTorch, CuPy and any other library that has DLPack."""

import contextlib

import numpy as np
import pytest

import jaxci
from jaxci import schemes, stats
from jaxci._arrays import is_resident
from jaxci._data.preparation import prepare
from jaxci._execution.entry import settings
from jaxci._mode import Mode
from tests.support import as_on_an_accelerator, close, same_interval, skewed

X = skewed(200, 2)
anywhere = pytest.mark.parametrize("place", [contextlib.nullcontext, as_on_an_accelerator])


class Packed:
    """It has DLPack and a shape, and refuses NumPy, as an array on a GPU does."""

    def __init__(self, values, device_type=1):
        self.values, self.shape, self.device_type = values, values.shape, device_type

    def __array__(self, *args, **options):
        raise TypeError("no implicit copy to the host")

    def __dlpack_device__(self):
        return self.device_type, 0

    def __dlpack__(self, **options):
        assert self.device_type == 1 or options["dl_device"] == (1, 0)
        return self.values.__dlpack__(**options)


class LikeCupy(Packed):
    """With the members of CuPy's array that are used, as CuPy itself needs a GPU."""

    __module__ = "cupy"
    base = property(lambda self: self.values.base)
    flags = property(lambda self: self.values.flags)

    def copy(self):
        return LikeCupy(self.values.copy())

    def get(self):
        return self.values


def column_of(item):
    """As it is read, and whether it stayed on the device."""
    with settings(Mode.decide()):
        (column,) = prepare([item]).columns
        return np.asarray(column), is_resident(column)


@anywhere
@pytest.mark.parametrize(
    "item",
    [Packed(X), Packed(X.astype(np.float32)), LikeCupy(X[1:, 0])],
    ids=["float64", "float32", "a view"],
)
def test_an_array_is_taken_where_it_lies_and_in_its_own_precision(item, place):
    with place():
        values, stayed = column_of(item)
    np.testing.assert_array_equal(values, item.values, strict=True)
    assert stayed == (place is as_on_an_accelerator)


@anywhere
@pytest.mark.parametrize("kind", [Packed, LikeCupy])
def test_an_array_on_a_device_that_jax_lacks_is_copied(kind, place):
    with place():
        values, stayed = column_of(kind(X, device_type=2))
    assert (values == X).all() and not stayed


def test_a_view_with_gaps_of_an_unknown_library_is_copied():
    with as_on_an_accelerator():
        values, stayed = column_of(Packed(X[:, 0]))
    assert (values == X[:, 0]).all() and not stayed


def test_labels_parameters_and_values_may_be_foreign_too():
    ids, x = np.arange(200) % 40, X[:, 0].copy()
    same_interval(
        *(jaxci.delta(np.mean, x, scheme=schemes.Clusters(i)) for i in (ids, Packed(ids)))
    )
    rows = [Packed(np.array(value)) for value in x]
    same_interval(jaxci.delta(np.mean, rows), jaxci.delta(np.mean, x))
    fit = jaxci.propagate(lambda p: p[0] - p[1], Packed(np.ones(2)), Packed(np.eye(2)))
    close(fit.standard_error, 2**0.5)
    packed = lambda v: Packed(np.array(np.mean(v.tolist())))
    close(jaxci.sectioning(packed, x).estimate, x.mean())


@anywhere
@pytest.mark.slow
def test_tensors_of_any_type_and_layout_even_if_they_need_gradients(place):
    torch = pytest.importorskip("torch")
    leaf = torch.tensor(X, requires_grad=True)
    views = [
        leaf,
        2 * leaf[1:],
        leaf[1:],
        leaf[:, 1],
        leaf.T.contiguous().T,
        leaf[:1].expand(99, 2),
    ]
    others = [leaf.float(), leaf.bfloat16(), leaf.half(), leaf.long(), leaf > 1]
    for tensor in views + others:
        with place():
            values, stayed = column_of(tensor)
        narrow = tensor.is_floating_point() and tensor.dtype != torch.float64
        expected = (tensor.float() if narrow else tensor.double()).detach().numpy()
        np.testing.assert_array_equal(values, expected, strict=True)
        assert stayed == (place is as_on_an_accelerator)
    with place():
        found = jaxci.delta(stats.mean, leaf, by=torch.arange(200) % 2)
    same_interval(found, jaxci.delta(stats.mean, X, by=np.arange(200) % 2))
    assert leaf.requires_grad and (leaf.detach().numpy() == X).all()
