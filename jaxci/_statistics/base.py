"""A statistic offers its forms, fastest first. Binding it to data picks among them."""

from collections.abc import Iterator
from typing import Any

from jaxci._arrays import Tree
from jaxci._designs.design import Design
from jaxci._results.status import report
from jaxci._runtime import context, options
from jaxci._runtime.data import Data, prepare
from jaxci._statistics.form import Form

KERNELS = ("means", "order", "weights", "gather", "host")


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

    def _all(self) -> Iterator[Form]:
        yield from list(self._built)
        for form in self._unbuilt:
            self._built.append(form)
            yield form

    def resampler(self, kernel: str | None) -> tuple[Form, str]:
        """The form that draws the replicates, and its kernel."""
        if kernel is None:
            for form in self._all():
                if form.kernels and not form.last_resort:
                    return form, form.kernels[0]
        else:
            kernel = options.choice("kernel", kernel, KERNELS)
        for form in self._all():
            if form.kernels and kernel in (None, *form.kernels):
                return form, kernel or form.kernels[0]
        raise ValueError(self._why_not(kernel))

    def for_leaving_out(self, kernel: str | None) -> Form:
        """The best form, or the one with this kernel's way of computing the statistic."""
        if kernel is None:
            return self.best
        kernel = options.choice("kernel", kernel, KERNELS)
        for form in self._all():
            if kernel in (form.name, *form.kernels):
                return form
        raise ValueError(self._why_not(kernel))

    def smooth(self, method: str) -> Form:
        """The form that has influence values."""
        if self.best.obstacle:
            raise ValueError(
                f"{method} needs the derivative of the statistic, but the statistic "
                f'{self.best.obstacle}. Use bootstrap with method="bca", or jackknife with '
                "sections; or write it with jaxci.stats, of_means, weighted or root."
            )
        return self.best

    def _why_not(self, kernel: str | None) -> str:
        possible = list(dict.fromkeys(name for form in self._built for name in form.kernels))
        reason = f" The statistic {self.best.obstacle}." if self.best.obstacle else ""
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
