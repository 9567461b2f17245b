"""A plan as one function of the means of features, which it is if all its reductions add."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from jaxci._arrays import join, some_rows, typical_magnitude
from jaxci._data.checked import Data
from jaxci._designs import Design, GroupedUnits, Layout
from jaxci._evaluation.evaluation import Evaluation
from jaxci._execution import padded_size
from jaxci._kernels.sums import Combine, Repeats
from jaxci._reductions.plan import G, Plan
from jaxci._reductions.reduction import Finish
from jaxci._results.output import Output
from jaxci._types import Array, Arrays, Matrix, Outputs, Vector, pytree, static

_ROUNDING = 1e-13  # of a feature's deviations, by which a multiple of another may differ from it
_ALIKE = 1 - 1e-9  # a squared correlation from which two features are compared row by row
_SOME = 128  # rows, which show a feature's size


@dataclass(frozen=True)
class PlanOfSums:
    blocks: list[list[Matrix]]  # for each sample, matrices whose column means `combine` takes
    features: Callable[[Arrays], list[list[Matrix]]]  # the same from the columns of other rows
    of_operands: Callable[[Sequence[Arrays]], list[list[Matrix]]]  # and from their operands
    in_groups: Callable[[int, GroupedUnits], Matrix]  # one sample's, side by side, in some groups
    combine: Combine
    checked: Combine | None  # as in `Sums`
    risky_up_to: float
    compiles_features: bool
    arguments: Sequence[Output] | None
    is_expanded: bool = False  # from sums in stages, so that features may repeat each other

    @staticmethod
    def of(
        plan: Plan, operands: Sequence[Arrays], design: Design, at_any_width: bool = False
    ) -> "PlanOfSums | None":
        numbers = [np.flatnonzero(np.equal(plan.samples, s)) for s in range(len(design.units))]
        if plan.later is not None or not all(map(len, numbers)):
            return None
        if not at_any_width and any(each.has_wide_sums for each in plan.reductions):
            return None
        every = []
        for reduction, sample, own in zip(plan.reductions, plan.samples, operands, strict=True):
            if (sums := reduction.as_sums(design.units[sample], *own)) is None:
                return None
            every.append(sums)

        def of_each(operands: Sequence[Arrays]) -> list[list[Matrix]]:
            return [sums.features(*own) for sums, own in zip(every, operands, strict=True)]

        def by_sample(blocks: list[list[Matrix]]) -> list[list[Matrix]]:
            return [list(chain(*(blocks[i] for i in own))) for own in numbers]

        def in_groups(sample: int, groups: GroupedUnits) -> Matrix:
            own = ((every[i].in_groups, blocks[i]) for i in numbers[sample])
            return join([(f(groups) if f else groups.gathered(each)).T for f, each in own]).T

        def finished(finishes: Sequence[Finish | None]) -> Combine:
            if not any(finishes) and plan.samples == tuple(range(len(numbers))):
                return plan.g
            widths = tuple(sum(block.shape[1] for block in own) for own in blocks)
            return _Finished(plan.g, tuple(finishes), plan.samples, widths)

        blocks = of_each(operands)
        shows_loss = all(sums.checked or not sums.risky_up_to for sums in every)
        return PlanOfSums(
            by_sample(blocks),
            lambda columns: by_sample(of_each(plan.steps(columns))),
            lambda operands: by_sample(of_each(operands)),
            in_groups,
            finished([sums.finish for sums in every]),
            finished([sums.checked or sums.finish for sums in every]) if shows_loss else None,
            max(sums.risky_up_to for sums in every),
            plan.compiles_steps,
            plan.arguments,
        )

    def of_other_rows(self, evaluation: Evaluation, data: Data, sample: int) -> list[Matrix]:
        """The features of one sample of the caller's. Each other must have as many rows."""
        if (reference := evaluation.findings.reference) is not None:
            data = reference.inputs_for(data)
        rows, alike = data.sizes[sample], data.with_exact_integers().like(evaluation.data.widened())
        if self.compiles_features and not alike.is_resident:
            alike = alike.padded(padded_size(rows))
        return [block[:rows] for block in self.features(alike.columns)[sample]]


@pytree
class _Finished:
    """g, from the means of each sample's features."""

    g: G
    finishes: tuple[Finish | None, ...]
    samples: tuple[int, ...] = static()
    widths: tuple[int, ...] = static()

    def __call__(self, means: Arrays, sizes: Arrays) -> Outputs:
        left, values = list(means), []
        for finish, sample, width in zip(self.finishes, self.samples, self.widths, strict=True):
            own, left[sample] = left[sample][..., :width], left[sample][..., width:]
            values.append(own if finish is None else finish(own, sizes[sample]))
        return self.g(values, sizes)


def distinct_features(
    table: Matrix, offsets: Array, layout: Layout
) -> tuple[Vector, Repeats] | None:
    """The columns that must be summed, and how the others follow from those."""
    if layout.frequencies is not None:
        return None
    deviations = table - layout.spread(offsets, to_rows=True)
    products, width = deviations.T @ deviations, table.shape[1]
    floors = typical_magnitude(some_rows(deviations, _SOME))
    kept: list[int] = []
    sources, scales = np.zeros(width, int), np.zeros(width)
    for column in np.flatnonzero(products.diagonal()).tolist():
        own = deviations[:, column]
        for place, earlier in enumerate(kept):
            scale = products[earlier, column] / products[earlier, earlier]
            if scale * products[earlier, column] > _ALIKE * products[column, column]:
                misses = np.abs(own - scale * deviations[:, earlier])
                if (misses <= _ROUNDING * (np.abs(own) + floors[column])).all():
                    sources[column], scales[column] = place, scale
                    break
        else:
            sources[column], scales[column] = len(kept), 1
            kept.append(column)
    if not 0 < len(kept) < width:
        return None
    shifts = offsets - scales * offsets[..., np.array(kept)[sources]]
    return np.array(kept), Repeats(*np.broadcast_arrays(sources, scales, shifts))
