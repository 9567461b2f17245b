"""The form that any Python function has."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci._data.checked import Data
from jaxci._designs import Design, Resamples, Units
from jaxci._execution import Job, Runner
from jaxci._forms.form import Findings, Request, Subject
from jaxci._forms.plain import NeedsEveryRow, PlainForm, sample_from_model
from jaxci._kernels.words import replicate_keys
from jaxci._results.output import BadOutput, flatten_value
from jaxci._tracing.build import wants_32_bits
from jaxci._tracing.steps import Obstacle
from jaxci._types import Array, Arrays, Function, Kernel, Outputs, Values, Vector

_SAME_VALUE = 1e-4  # float32 rounds far less than this, and a flipped comparison moves far more

_KEYS_AT_ONCE = 32  # a key takes no memory, so this only sets how often progress is shown


class HostForm(PlainForm):
    """Calls the function on NumPy copies of each resample, one at a time."""

    name = "host"

    def __init__(self, function: Function, data: Data, design: Design, obstacle: str) -> None:
        self.function = function
        self.data = data.with_columns([np.asarray(column) for column in data.columns])
        self.design = design
        estimate, output = flatten_value(self._call(self.data, self._all_rows(1)))
        self.estimate = np.asarray(estimate)
        super().__init__(Subject(self.data, design, output, Findings(Obstacle(obstacle))))
        if (given := self.data.as_given()) is not self.data and not self._same_on(given):
            self.data, self.estimate = given, np.array(self._value(given, self._all_rows(1)))

    def kernels(self) -> tuple[Kernel, ...]:
        return ("host",) if self.design.whole_counts else ()

    def _same_on(self, data: Data) -> bool:
        """Whether another precision changes only the rounding, and no comparison."""
        value = self._value(data, self._all_rows(1))
        return np.allclose(value, self.estimate, rtol=_SAME_VALUE, atol=0, equal_nan=True)

    def _widened(self) -> Data:
        widened = self.data.widened()
        narrow = any(a is not b for a, b in zip(widened.columns, self.data.columns, strict=True))
        return widened if narrow and self._same_on(widened) else self.data

    def _all_rows(self, times: int) -> list[Array]:
        return [np.tile(_listed(units.row_counts()), times) for units in self.design.units]

    def _call(self, data: Data, rows: Arrays) -> object:
        pairs = zip(data.columns, data.places, strict=True)
        return self.function(*data.items([c.take(rows[p.sample], axis=0) for c, p in pairs]))

    def _value(self, data: Data, rows: Arrays) -> Array:
        value = self._call(data, rows)
        if isinstance(value, float) and self.output.is_scalar:
            return np.array([value])
        flat, output = flatten_value(value)
        if output != self.output:
            raise BadOutput(
                f"The statistic returned shapes {self.output.shapes} on the data but "
                f"{output.shapes} on a resample. Its shape must not depend on the rows drawn."
            )
        return np.asarray(flat)

    def evaluate(self, data: Data) -> Array:
        return np.array(self._value(data, [np.arange(n) for n in data.sizes]))

    def observed(self) -> Data:
        """The data, with each row there as often as its frequency says."""
        counted = any(units.frequencies is not None for units in self.design.units)
        return self.data.take(self._all_rows(1)) if counted else self.data

    @cached_property
    def _members(self) -> list[Callable[[Array], Array]]:
        return [u.members() if u.of_row is not None else np.asarray for u in self.design.units]

    @cached_property
    def unit_sizes(self) -> list[Array]:
        return [units.rows_in_unit() for units in self.design.units]

    def on_units(self, drawn: Arrays) -> Array:
        """The value on a list of each sample's units."""
        return self.on_resample(self.data, self.rows_of(drawn))

    def rows_of(self, drawn: Arrays) -> list[Array]:
        return [members(units) for members, units in zip(self._members, drawn, strict=True)]

    def on_copies(self, times: int) -> Outputs:
        try:
            return np.array(self._value(self.data, self._all_rows(times)))
        except Exception as error:
            raise NeedsEveryRow from error

    def replicates(self, request: Request) -> Values:
        def on_rows(rows: Arrays) -> Array:
            return np.array([self.on_resample(self.data, r) for r in zip(*rows, strict=True)])

        def on_counts(counts: Arrays) -> Array:
            drawn = (list(map(_listed, each)) for each in zip(*counts, strict=True))
            return np.array(list(map(self.on_units, drawn)))

        resamples, cost = self.design.resamples(request.seed), sum(self.data.sizes)
        if self.design.sampler is not None:
            job = Job(Partial(_key_bits, request.seed), cost, _KEYS_AT_ONCE, self._on_keys)
        elif self.design.has_rows:
            job = Job(Partial(Resamples.rows, resamples), cost, finish=on_rows)
        else:
            job = Job(Partial(Resamples.unit_counts, resamples), cost, finish=on_counts)
        return request.runner.run(replace(job, finish_on_host=True), request.count)

    def _on_keys(self, bits: Any) -> Array:
        values = []
        for key in jax.random.wrap_key_data(bits, impl="threefry2x32"):
            copy = self.data.with_columns([column.copy() for column in self.data.columns])
            drawn = sample_from_model(self.design, copy, key)
            drawn = drawn.with_columns([np.asarray(column) for column in drawn.columns])
            values.append(self.on_resample(drawn, [np.arange(n) for n in drawn.sizes]))
        return np.array(values)

    def on_resample(self, data: Data, rows: Arrays) -> Array:
        if not all(map(len, rows)):
            return np.full(self.output.size, np.nan)
        try:
            return self._value(data, rows)
        except Exception as error:
            error.add_note(
                "The statistic ran on the data, and raised this on a resample. Return NaN to have "
                "such resamples counted and left out, or keep rare classes with schemes.Strata."
            )
            raise

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        data, rows = self._widened(), self._all_rows(1)
        every, unit_of = rows[sample], units.unit_of_each_row()[rows[sample]]
        place = np.full(units.count, -1)  # of a row of the unit; one of frequency 0 has none
        place[unit_of] = np.arange(len(every))
        values = np.empty((units.count, self.output.size))
        for unit in range(units.count):
            if units.clustered:
                rows[sample] = every[unit_of != unit]
            elif (gone := place[unit]) >= 0:
                rows[sample] = np.concatenate([every[:gone], every[gone + 1 :]])
            try:
                values[unit] = self._value(data, rows)
            except Exception as error:
                raise NeedsEveryRow from error
        return values

    def on_sections(self, count: int, runner: Runner) -> Values:
        sections = (np.array_split(np.arange(rows), count) for rows in self.data.sizes)
        return np.array([self._value(self.data, rows) for rows in zip(*sections, strict=True)])


def _listed(counts: Vector) -> Vector:
    """Each unit's number, as often as its count says."""
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def _key_bits(seed: Array, ids: Array) -> Array:
    return jax.random.key_data(replicate_keys(seed, ids))


def on_host(function: Function, data: Data, design: Design, obstacle: str) -> HostForm:
    """The host form of a function that may need JAX arrays, or JAX's default precision."""

    def on_jax_arrays(*items: object) -> object:
        return function(*jax.tree.map(jnp.asarray, items))

    def in_32_bits(*items: object) -> object:
        with jax.enable_x64(False):
            return jax.tree.map(np.asarray, on_jax_arrays(*items))

    try:
        try:
            return HostForm(function, data, design, obstacle)
        except AttributeError as error:
            if not hasattr(jax.Array, error.name or ""):
                raise
            return HostForm(on_jax_arrays, data, design, obstacle)
    except Exception as error:
        if wants_32_bits(error):
            with contextlib.suppress(Exception):
                return HostForm(in_32_bits, data, design, obstacle)
        raise
