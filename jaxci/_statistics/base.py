"""A statistic offers its forms, fastest first. Binding it to data picks among them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from jaxci._arrays import Tree
from jaxci._designs.design import Design
from jaxci._results.status import report
from jaxci._runtime import context, options
from jaxci._runtime.data import Data, prepare
from jaxci._statistics.form import Form

KERNELS = ("means", "order", "weights", "gather", "host")
Sizes = Sequence[tuple[int, ...]]
_CHANGES_WITH_SIZE = "changes its formula with the number of rows"


def require_same_formula(form: Form, sizes: Sizes, method: str) -> None:
    """For a method that has no slower form to turn to."""
    for each in sizes:
        if not form.holds_at(each):
            raise ValueError(
                f"The statistic {_CHANGES_WITH_SIZE}: it is not the same at {sum(each):,} as at "
                f"{sum(form.design.observations):,}, and {method} needs one formula for both. "
                "Write it with jaxci.of_means, or use bootstrap with its default method."
            )


class Statistic:
    def _forms(self, data: Data, design: Design) -> Iterator[Form]:
        raise NotImplementedError

    def _plain(self, *items: Any) -> Tree:
        """The textbook formula on arrays, which `jit` can trace."""
        raise NotImplementedError

    @context.entry_point
    def __call__(self, *items: Any) -> Tree:
        sizes = {len(item) for item in items if getattr(item, "ndim", 0)}
        data = prepare(items, paired=len(sizes) < 2, nan_policy="propagate", least=1)
        if context.is_traced():
            return self._plain(*data.items())
        form = next(self._forms(data, Design.of(data)))
        if form.status:
            report(context.fetch(form.status).reshape(1), [""], {})
        return form.output.unflatten(context.fetch(form.estimate).copy())


class Bound:
    """The forms of a statistic on given data, each built when it is first needed."""

    def __init__(self, statistic: Statistic, data: Data, design: Design) -> None:
        self._unbuilt = statistic._forms(data, design)
        self.best = next(self._unbuilt)
        self._built = [self.best]

    def _all(self, sizes: Sizes) -> Iterator[Form]:
        """Those that hold for samples of each of these sizes."""
        for number in itertools.count():
            if number == len(self._built):
                if (form := next(self._unbuilt, None)) is None:
                    return
                self._built.append(form)
            if all(map(self._built[number].holds_at, sizes)):
                yield self._built[number]

    def resampler(self, kernel: str | None, sizes: Sizes) -> tuple[Form, str]:
        """The form that draws replicates of these sizes, and its kernel."""
        if kernel is None:
            for form in self._all(sizes):
                if form.kernels and not form.last_resort and not form.omits_effects:
                    return form, form.kernels[0]
        else:
            kernel = options.choice("kernel", kernel, KERNELS)
        for form in self._all(sizes):
            if form.kernels and kernel in (None, *form.kernels):
                return form, kernel or form.kernels[0]
        raise ValueError(self._why_not(kernel, sizes))

    def for_leaving_out(self, kernel: str | None) -> Form:
        """The best form, or the one with this kernel's way of computing the statistic."""
        sizes = self.best.design.sizes_left()
        if kernel is None:
            for form in self._all(sizes):
                if not form.omits_effects:
                    return form
        else:
            kernel = options.choice("kernel", kernel, KERNELS)
        for form in self._all(sizes):
            if kernel in (None, form.name, *form.kernels):
                return form
        raise ValueError(self._why_not(kernel, sizes))

    def smooth(self, method: str) -> Form:
        """The form that has influence values."""
        if self.best.obstacle:
            raise ValueError(
                f"{method} needs the derivative of the statistic, but the statistic "
                f'{self.best.obstacle}. Use bootstrap with method="bca", or jackknife with '
                "sections; or write it with jaxci.stats, of_means, weighted or root."
            )
        return self.best

    def _why_not(self, kernel: str | None, sizes: Sizes) -> str:
        possible = list(dict.fromkeys(name for form in self._all(sizes) for name in form.kernels))
        reason = f" The statistic {self.best.obstacle}." if self.best.obstacle else ""
        if not all(map(self.best.holds_at, sizes)):
            reason = f" The statistic {_CHANGES_WITH_SIZE}."
        if possible:
            return (
                f"kernel={kernel!r} cannot compute this statistic on these data under this scheme."
                f"{reason} Use one of {possible}, or leave kernel out."
            )
        if self.best.design.whole_counts:
            return (
                f"This scheme gives resamples of varying size, which need a weighted form under "
                f"jit.{reason} Call bootstrap outside jit, or use jaxci.weighted."
            )
        return (
            f"The Bayesian bootstrap gives rows fractional weights, so it needs a weighted form."
            f"{reason} Write it with jaxci.weighted, or use another scheme."
        )
