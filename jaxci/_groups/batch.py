"""What the ways of doing many groups at once have in common. Values have a row for each group."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Annotated, TypeAlias

import numpy as np

from jaxci._arrays import ceil_power_of_two, pad_rows
from jaxci._designs import GroupedUnits
from jaxci._diagnostics.curvature import Moves
from jaxci._evaluation.evaluators import Doubts
from jaxci._evaluation.weighted import WeightedForm
from jaxci._execution import Job, Runner, even_lanes, mode_for
from jaxci._kernels.in_groups import InBlocks, Seeds
from jaxci._results.joint import Matrices
from jaxci._types import Array, Arrays, Ids, Kernel, Matrix, Scalar, Values, Vector

ByResample: TypeAlias = Annotated[Array, "groups resamples ..."]
ByUnit: TypeAlias = Annotated[Array, "outputs units"]  # in the order of the nest
OfInfluence: TypeAlias = Callable[[GroupedUnits, ByUnit], Arrays]

_LEAST_PADDED = 1024  # so that few groups share their compiled code, however many they are
_IN_A_CALL = 2**18  # values, as `Job` counts them: enough to hide a dispatch


class Batch(ABC):
    """Some groups, and the form that the statistic has on all rows together."""

    kernel: Kernel

    def __init__(self, form: WeightedForm, nests: list[GroupedUnits], runner: Runner) -> None:
        self.form, self.nests, self.runner = form, nests, runner
        # Groups that turn out to need a slower way.
        self.unsure: Vector = np.zeros(len(nests[0].groups), bool)

    def __len__(self) -> int:
        return len(self.unsure)

    @property
    @abstractmethod
    def estimate(self) -> Values: ...

    @property
    def status(self) -> Values | int:
        """The flags of the estimate itself."""
        return 0

    @property
    def doubts(self) -> Doubts:
        return Doubts()

    @abstractmethod
    def replicates(self, seeds: Seeds, count: int) -> ByResample: ...

    @abstractmethod
    def changes(self, sample: int, wanted: Vector | None = None) -> ByUnit:
        """In the estimate, as each unit is left out; at least in the `wanted` groups."""

    @cached_property
    def fewest_units(self) -> Vector:
        return np.min([nest.independent for nest in self.nests], axis=0)

    @property
    def observations(self) -> list[Matrix]:
        """Of each sample, as a column."""
        return [nest.observations[:, None] for nest in self.nests]

    def in_blocks(
        self,
        work: Callable[[Scalar, Ids], Array],
        groups: int,
        count: int,
        width: int,
        cost: int,
        progress: bool = True,
        steps: float = 1,
    ) -> ByResample:
        """`work` for the ids up to `count` in each group.

        Each id costs as in `Job`, in each of so many `steps`.
        """
        where = mode_for(groups * count * cost * steps)
        width = min(width, ceil_power_of_two(count), self.runner.batch or width)
        width = even_lanes(count, width) if where.accelerator else width
        blocks = -(-count // width)
        task = InBlocks(work, np.asarray(groups), np.asarray(blocks), width)
        runner = replace(self.runner, batch=self.runner.batch and self.runner.batch // width)
        runner = replace(runner, progress=runner.progress and progress)
        job = Job(task, width * cost, least_lanes=1, built_for=where)
        if not (where.accelerator or runner.devices or runner.batch) and job.cost < _IN_A_CALL:
            # The number of blocks in a call is then a value, so the threads share even a few.
            job = replace(job, lanes=1, small_output=True, most_rows=_IN_A_CALL // job.cost)
        rows = runner.run(job, groups * blocks, "blocks")
        return rows.reshape(groups, -1, *rows.shape[2:])[:, :count]


class LinearBatch(Batch):
    """It has a linear approximation too, if the form is smooth."""

    @abstractmethod
    def covariance(self) -> Matrices: ...

    @abstractmethod
    def of_influence(self, sample: int, summed: OfInfluence) -> Arrays:
        """Arrays with a row for each group, which `summed` makes from their units' influence."""

    @abstractmethod
    def moves(self, error: Values) -> Moves:
        """For the check of curvature."""

    @property
    def is_flat(self) -> Values | bool:
        return bool(self.form.is_flat())


def padded(array: Matrix, least: int = _LEAST_PADDED) -> Matrix:
    """To a length that similar calls share."""
    return pad_rows(array, max(ceil_power_of_two(len(array)), least))
