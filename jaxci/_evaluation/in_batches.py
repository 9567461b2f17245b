"""What the evaluations of many groups at once have in common."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np

from jaxci._arrays import ceil_power_of_two, pad_rows
from jaxci._designs import GroupedUnits, Layout
from jaxci._evaluation.of_plan import OfPlan
from jaxci._execution import InNumpy, Job, Runner, even_lanes, mode_for
from jaxci._kernels.in_groups import InBlocks
from jaxci._types import Array, Arrays, Ids, Outputs, Scalar, Values, Vector

_LEAST_PADDED = 1024  # so that few groups share their compiled code, however many they are
_IN_A_CALL = 2**18  # values, as `Job` counts them: enough to hide a dispatch


class Batch(OfPlan):
    """Some groups, and the evaluation that the statistic has on all rows together.

    Its `data` and `design` are those of all rows, and only its `layouts` are the groups' own.
    """

    layouts: Sequence[GroupedUnits]
    may_fail = False  # a NaN may stand for lost digits, so that its group needs a slower way

    def __init__(self, pooled: OfPlan, layouts: Sequence[GroupedUnits]) -> None:
        # Whoever splits the call compares the groups with the function.
        super().__init__(pooled.subject._replace(findings=replace(pooled.findings, reference=None)))
        self.pooled, self.layouts, self.groups = pooled, layouts, len(layouts[0].groups)
        self.unsure: Vector = np.zeros(self.groups, bool)  # these turn out to need a slower way

    @property
    def whole(self) -> OfPlan:
        return self.pooled

    @property
    def coarsest(self) -> Sequence[Layout]:
        return self.layouts

    @property
    def has_many_outputs(self) -> bool:
        return False

    def reordered(self, places: Arrays) -> "Batch":
        """The same groups of plain rows, with each sample's in another order within each."""
        layouts = [
            replace(layout, order=own if isinstance(layout.order, slice) else layout.order[own])
            for layout, own in zip(self.layouts, places, strict=True)
        ]
        return type(self)(self.pooled, layouts)

    def without_g(self) -> "Batch":
        return type(self)(self.pooled.without_g(), self.layouts)

    def on_other_data(self, columns: Arrays) -> Values | None:
        return self.pooled.on_other_data(columns)

    def on_rows(self, rows: Arrays) -> Outputs:
        return self.pooled.on_rows(rows)

    def on_copies(self, times: int) -> Outputs:
        return self.pooled.on_copies(times)


def in_blocks(
    work: Callable[[Scalar, Ids], Array],
    shape: tuple[int, int],
    width: int,
    cost: int,
    runner: Runner,
    in_numpy: InNumpy | None = None,
    steps: float = 1,
) -> Annotated[Array, "groups items ..."]:
    """Do `work` for so many groups and items, about `width` items at a time.

    Each item costs as in `Job`, in each of so many `steps`, and may run `in_numpy`.
    """
    groups, count = shape
    where = mode_for(groups * count * cost * steps)

    def job_of(width: int, form: InNumpy | None) -> tuple[Job, int]:
        blocks = -(-count // width)
        task = InBlocks(work, np.asarray(groups), np.asarray(blocks), width)
        return Job(
            task, width * cost, least_lanes=1, built_for=where, in_numpy=form
        ), groups * blocks

    suits_numpy = False
    if in_numpy is not None:  # whose blocks are wide, and are each a chunk
        wide = even_lanes(count, min(in_numpy.lanes, runner.batch or count))
        form = InNumpy(in_numpy.nanoseconds * wide, lanes=1)
        suits_numpy = runner.suits_numpy(*job_of(wide, form._replace(is_exact=in_numpy.is_exact)))
        job, items = job_of(wide, form)
    if not suits_numpy:
        width = min(width, ceil_power_of_two(count), runner.batch or width)
        width = even_lanes(count, width) if where.accelerator else width
        (job, items), batch = job_of(width, None), runner.batch
        runner = replace(runner, batch=batch and batch // width)
        if not (where.accelerator or runner.devices or batch) and job.cost < _IN_A_CALL:
            # The number of blocks in a call is then a value, so the threads share even a few.
            job = replace(job, lanes=1, small_output=True, most_rows=_IN_A_CALL // job.cost)
    rows = runner.run(job, items, "blocks")
    return rows.reshape(groups, -1, *rows.shape[2:])[:, :count]


def padded(array: Array) -> Array:
    """With a first axis of a length that similar calls share. A scalar stays as it is."""
    if not array.ndim:
        return array
    return pad_rows(array, max(ceil_power_of_two(len(array)), _LEAST_PADDED))
