"""Statistics whose form the user declares: `of_means` and `weighted`."""

import contextlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NoReturn

import jax

from jaxci import _options as options
from jaxci._analysis.analysis import analyse
from jaxci._analysis.cluster_ids import minding_ids
from jaxci._analysis.of_estimates import read_g, trace_g
from jaxci._analysis.readers import Reader, Reading
from jaxci._arrays import namespace
from jaxci._calling.traces import with_either_dtype
from jaxci._calling.unread import unread_columns
from jaxci._data.checked import Data, Place
from jaxci._designs import Design
from jaxci._evaluation.fallback import gather_forms
from jaxci._evaluation.form import Form
from jaxci._evaluation.host import on_host
from jaxci._glossary import with_shared_options
from jaxci._mode import mode, widen
from jaxci._results.output import BadOutput
from jaxci._statistics.declared_forms import (
    declared_means_form,
    declared_weights_form,
    feature_columns,
)
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.faithful import RoundedClosure
from jaxci._tracing.reasons import UNTRACEABLE, NoRewrite
from jaxci._types import Function


class _Declared(Statistic):
    names_columns = True

    def unread(self, data: Data, places: list[Place]) -> Collection[Place]:
        return unread_columns(self.plain, data, places)

    def _gathered(self, data: Data, design: Design) -> Iterator[Form]:
        with contextlib.suppress(Exception):  # it may be written for NumPy
            yield from gather_forms(self.plain, replace(data.numeric_part(), own=False), design)


def _declared(form_on: Callable[[Data], Form], data: Data) -> Form:
    """Raises NoRewrite if the function cannot be read."""
    try:
        return form_on(data) if data.own else with_either_dtype(form_on, data.numeric_part())
    except (BadOutput, NoRewrite, RoundedClosure):
        raise
    except Exception as error:
        raise NoRewrite(*UNTRACEABLE) from error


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

    def _read(self, how: Function, _: Function, data: Data, design: Design) -> Iterator[Reading]:
        form_on = partial(declared_means_form, partial(how, self.g), self.features, design=design)
        form = _declared(form_on, data)
        yield Reading(chain([form], self._gathered(form.data, design)))

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        """`features` get the caller's own objects, if they can work on those."""
        readers = [partial(self._read, how) for how in (read_g, trace_g) if self.may_be_read]
        gets_own = self.features is not None and not (mode().traced or design.sampler)
        return analyse(self.plain, data, design, readers, gets_own)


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

    def _forms(self, data: Data, design: Design) -> Iterator[Form]:
        """Its own form is verified on weights, which mean more to it than a list of rows does."""
        readers: list[Reader] = []
        if self.may_be_read:
            try:
                form = _declared(
                    partial(declared_weights_form, self._function, design=design), data
                )
            except NoRewrite as reason:
                readers.append(partial(_refuse, reason))
            else:
                yield form
                yield from self._gathered(form.data, design)
                yield from () if mode().traced else [on_host(self.plain, form.data, design)]
                return
        yield from analyse(self.plain, data, design, readers, gets_own=False)

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        require_one_sample(data, "weighted")
        return minding_ids(self.plain, self._forms(data, design))


def _refuse(reason: NoRewrite, *_: object) -> NoReturn:
    raise reason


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
