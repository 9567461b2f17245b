"""Statistics whose form the user declares: `of_means` and `weighted`."""

import contextlib
from abc import abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import jax

from jaxci import _options as options
from jaxci._arrays import namespace
from jaxci._data.checked import Data, Place
from jaxci._designs import Design
from jaxci._forms.cluster_ids import minding_ids
from jaxci._forms.declared_forms import declared_means_form, declared_weights_form, feature_columns
from jaxci._forms.fallback import AS_PLAIN, gather_forms, host_only
from jaxci._forms.form import Form
from jaxci._forms.host import on_host
from jaxci._forms.own import on_own_objects
from jaxci._forms.traces import with_either_dtype
from jaxci._forms.unread import unread_columns
from jaxci._glossary import with_shared_options
from jaxci._mode import mode, widen
from jaxci._results.output import BadOutput
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.build import Unfaithful
from jaxci._tracing.row_axis import NoRewrite
from jaxci._types import Function


class _Declared(Statistic):
    names_columns = True

    @abstractmethod
    def _declared_form(self, data: Data, design: Design) -> Form: ...

    def unread(self, data: Data, places: list[Place]) -> Collection[Place]:
        return unread_columns(self.plain, data, places)

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        failure = None
        try:
            form = with_either_dtype(lambda d: self._declared_form(d, design), data.numeric_part())
        except BadOutput:
            raise
        except Exception as error:
            failure = error
        if failure is not None:
            yield host_only(self.plain, data, design, failure)
            return
        yield form
        yield from self._as_plain(form.data, design, AS_PLAIN)

    def _as_plain(self, data: Data, design: Design, reason: str) -> Iterator[Form]:
        with contextlib.suppress(Exception):  # it may be written for NumPy
            yield from gather_forms(self.plain, replace(data.numeric_part(), own=False), design)
        if not mode().traced:
            yield on_host(self.plain, data, design, reason)


class OfMeans(_Declared):
    def __init__(self, g: Function, features: Function | None) -> None:
        self.g, self.features = g, features
        self.__name__, self.__doc__ = getattr(g, "__name__", "g"), getattr(g, "__doc__", None)

    def __repr__(self) -> str:
        return f"of_means({self.__name__})"

    def plain(self, *items: object) -> object:
        return self.g(*self._means(*items))

    def _means(self, *items: object) -> Any:
        columns = feature_columns(self.features, *items)
        return jax.tree.map(lambda column: widen(column).mean(axis=0), columns)

    def _declared_form(self, data: Data, design: Design) -> Form:
        return declared_means_form(self.g, self.features, data, design)

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        """`features` get the caller's own objects, if they can work on those."""
        if self.features is not None and not (data.are_floats or mode().traced or design.sampler):
            with contextlib.suppress(Exception):
                return self._on_own(on_own_objects(self._means, data, None)[0], design)
        return super().forms(data, design)

    def _on_own(self, data: Data, design: Design) -> Iterator[Form]:
        reason = AS_PLAIN
        try:
            yield self._declared_form(data, design)
        except (NoRewrite, Unfaithful) as error:
            reason = str(error)
        yield from self._as_plain(data, design, reason)


@with_shared_options
def of_means(g: Function | None = None, features: Function | None = None) -> Any:
    """The statistic `g(mean of each item)`. Also a decorator, with or without arguments.

    A plain function needs no such declaration. This one also takes `Moments`, and gives `delta` a
    `gradient`.

    Parameters
    ----------
    g : callable
        Takes the means, one argument for each.
    features : callable
        `features(*data)` gives a tuple of row-wise columns, to average in place of the data.

    Returns
    -------
    callable
        A statistic for any method, which can also be called on data.

    References
    ----------
    Hall (1992). *The Bootstrap and Edgeworth Expansion*, section 2.4.

    Examples
    --------
    >>> geometric_mean = jaxci.of_means(jnp.exp, features=lambda x: (jnp.log(x),))
    >>> print(f"{geometric_mean([1, 10, 100]):.1f}")
    10.0
    """
    if features is not None:
        options.function("features", features, "features(*data)")
    if g is None:
        return lambda g: of_means(g, features)
    options.function("g", g, "of the means")
    return OfMeans(g, features)


def require_one_sample(data: Data, name: str) -> None:
    if len(data.sizes) > 1:
        raise ValueError(
            f"{name} works on the rows of one sample, so it cannot take paired=False or items of "
            "different lengths. Stack the samples with a group column, and use schemes.Strata."
        )


class Weighted(_Declared):
    ignores_order = False  # it sees each weight in its place

    def __init__(self, function: Function) -> None:
        self._function = function

    def __repr__(self) -> str:
        return f"weighted({getattr(self._function, '__name__', 'fn')})"

    def plain(self, *items: object) -> object:
        first = jax.tree.leaves(items)[0]
        return self._function(namespace(first).full(len(first), 1 / len(first)), *items)

    def _declared_form(self, data: Data, design: Design) -> Form:
        return declared_weights_form(self._function, data, design)

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        require_one_sample(data, "weighted")
        return minding_ids(self.plain, super().forms(data, design))


@with_shared_options
def weighted(fn: Function) -> Statistic:
    """A statistic that is written in weights on the rows of one sample. Also a decorator.

    It needs no gathered rows, and serves every method that differentiates.

    Parameters
    ----------
    fn : callable
        `fn(w, *data)`, written with `jax.numpy`. The weights `w` sum to 1, and a table arrives as a
        dict of float columns.

    Returns
    -------
    callable
        A statistic for any method, which can also be called on data.

    References
    ----------
    Efron (1982). *The Jackknife, the Bootstrap and Other Resampling Plans*, chapter 6.

    Examples
    --------
    >>> spread = jaxci.weighted(lambda w, x: w @ (x - w @ x) ** 2)
    >>> print(f"{spread([1, 2, 3, 6]):.2f}")
    3.50
    """
    options.function("fn", fn, "fn(weights, *data)")
    return Weighted(fn)
