"""The values that a function holds while it is read, and the tape that records their steps."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._data.containers import has_index
from jaxci._data.nulls import library_of
from jaxci._mode import widen
from jaxci._reading.callees import within_a_library
from jaxci._reading.graph import Input, Size, Step, as_numbers, found_in, key_of, replaced
from jaxci._tracing.reasons import Cause, FallbackReason, NoRewrite
from jaxci._tracing.row_axis import RowAxis
from jaxci._types import Array, Arrays, Foreign, Function

FIXED_ARRAY = FallbackReason(
    "with an array that has an entry for each row, but is not part of the data", Cause.FIXED_ARRAY
)
ON_ESTIMATES = FallbackReason("on something that is estimated from the rows", Cause.ON_ESTIMATES)


class Unsupported(NoRewrite):
    """The function did something that cannot be recorded."""


@dataclass(frozen=True, eq=False)
class Value:
    """A mask only notes which rows count, so the shapes of all values stay fixed."""

    step: Step | None  # None if only the caller's library can compute it
    example: Foreign  # what it is on the data, in the caller's types, with every row
    rows: RowAxis | None = None
    mask: "Value | None" = None
    # Of a value by group: whether a resample has the same groups, in the same order. An entry whose
    # group it lacks is NaN, which serves for as long as entries go by their labels.
    gaps: tuple[Step, ...] = ()
    length_of: "Value | None" = None  # of a number of rows: what has so many
    # Of a frame that holds estimates beside its own columns. It then has no step.
    columns: "Mapping[Hashable, Value] | None" = None
    labels: tuple[Hashable, ...] = ()  # of a table of estimates: the columns that hold none
    keys: "Keys | None" = None  # of a mask that stands for each group in turn

    @property
    def is_native(self) -> bool:
        return self.step is not None and self.step.native

    @property
    def shape(self) -> tuple[int, ...]:
        example = self.example
        if library_of(example) == "pyarrow":
            return getattr(example, "shape", (len(example),))
        return np.shape(example)

    def shown(self) -> Foreign:
        """The example as the function would see it."""
        if self.mask is None or self.rows is None:
            return self.example
        kept = as_numbers(self.mask.example) == 1
        if isinstance(self.example, np.ndarray):
            return self.example.compress(kept, self.rows.axis)
        return self.example[kept] if has_index(self.example) else self.example.filter(kept)


@dataclass(frozen=True, eq=False)
class Keys:
    """Some groups of rows."""

    codes: Value  # the number of each row's group, or −1
    count: int
    everyone: Step  # the mask of the rows that have one


@dataclass(frozen=True)
class Held:
    """An object of a library's, whose members have rules under the name of its `owner`."""

    owner: ClassVar[str]
    example: Foreign


def in_no_known_order() -> Array:
    """Among the `gaps`, it marks labels that a resample may give in any order."""
    return jnp.asarray(False)


def is_in_order(x: Array, way: int) -> Array:
    return jnp.all(way * jnp.diff(x) > 0)


def in_any_order(gaps: Iterable[Step]) -> tuple[Step, ...]:
    return tuple(each for each in gaps if each.function not in (in_no_known_order, is_in_order))


def of_each_rows_group(values: Array, codes: Array) -> Array:
    """A row of no group gets the first group's."""
    return jnp.take(values, codes.astype(np.int32), axis=0, mode="clip")


class _Place(NamedTuple):
    number: int


def _for_each(function: Function, varying: Arrays, args: Foreign, options: Foreign) -> Foreign:
    """Maps a call over the first axis of some arrays, whose places its arguments hold."""

    def once(*own: Array) -> Foreign:
        given, named = replaced(_Place, lambda place: own[place.number], (args, options))
        return function(*given, **named)

    return jax.vmap(once)(*varying)


class Source(NamedTuple):
    """Where an input of the graph comes from."""

    step: Step | None  # None for a column that is traced
    axis: int
    values: Array


@dataclass
class Tape:
    sources: list[list[Source]]  # for each sample
    is_part: bool = False  # other rows will come, which may hold NaN where these have none
    has_host: bool = True  # which can take over where a guard fails
    only_sums: bool = False  # so that the line of a maximum over the rows is known
    defers: bool = False  # the library may give a number where the graph has NaN
    has_handler: bool = False  # the function may catch an error there
    groups: int = 0  # the most that it puts the rows into
    meets_an_order: bool = False  # of labels, which a resample may have in another
    turn: int = 0  # the places by which that order is rolled, to see if it matters
    is_rough: bool = False  # it fits a model, whose own rounding may be large
    slack: float = 0  # the share of a resample's move that a library's solver may be off by
    fits: dict[Step, int] = field(default_factory=dict)  # each, and the guards that precede it
    overrules: bool = False  # a library gives numbers where a fit fails, which must not count
    keeps_rows: bool = False  # as `Wild` does, which needs a regression as a fit
    needs_all_fits: bool = False  # as the jackknife does, which can leave no failure out
    trials: Callable[[], Iterable[Arrays]] = tuple  # the rows' counts in a few resamples
    # The values of some names where the function now stands, for a formula.
    scope: Callable[[Collection[str]], dict[str, Any]] = lambda names: {}
    # Calls a function on proxies of some values, and gives the values that it returns.
    follows: Function | None = None
    # While a function of one group is followed: the steps that have a first axis for all groups.
    by_group: dict[Step, Keys] = field(default_factory=dict)
    roots: dict[int, Value] = field(default_factory=dict)  # an item of each sample
    guards: list[Step] = field(default_factory=list)  # true where the function goes the same way
    may_raise: list[Step] = field(default_factory=list)  # true where a handler would not run
    names: set[Hashable] = field(default_factory=set)  # of the columns that were asked for
    refusal: Unsupported | None = None  # the first, even if the function caught it
    proxies: list[Function] = field(default_factory=list)  # a weak reference to each
    _steps: dict[Hashable, Step] = field(default_factory=dict)
    _inputs: dict[Step, Step] = field(default_factory=dict)

    def refuse(
        self, reason: str, cause: Cause = Cause.OTHER, operation: str | None = None
    ) -> NoReturn:
        error = Unsupported(*(within_a_library() or (reason, cause, operation))[:3])
        self.refusal = self.refusal or error
        raise error

    def refuse_at_once(self) -> NoReturn:
        self.refuse("does for each group what cannot be done for all at once", Cause.EACH_GROUP)

    def follow(self, function: Function, /, *args: object, **options: object) -> Foreign:
        assert self.follows is not None
        return self.follows(self, function, *args, **options)

    def _step(self, function: Function, arguments: Any, native: bool) -> Step:
        """The same call twice is one step."""
        args, options = replaced(np.ndarray, np.copy, arguments)
        key = key_of((function, args, options, native))
        return self._steps.setdefault(key, Step(function, args, options, native))

    def native(self, function: Function, *args: object, **options: object) -> Step:
        return self._step(function, replaced(Value, lambda v: v.step, (args, options)), True)

    def symbolic(self, function: Function, *args: object, **options: object) -> Step:
        arguments = replaced(Value, self.operand, (args, options))
        if self.by_group and any(each in self.by_group for each in found_in(Step, arguments)):
            return self._in_each_group(function, arguments, found_in(Value, (args, options)))
        return self._step(function, arguments, False)

    def _in_each_group(self, function: Function, arguments: Any, values: list[Value]) -> Step:
        """A step that takes a group's estimates. Beside rows, each row gets its own group's."""
        of_groups = [step for step in found_in(Step, arguments) if step in self.by_group]
        keys, with_rows = self.by_group[of_groups[0]], [value for value in values if value.rows]
        if any(value.rows and value.rows.axis for value in with_rows):
            self.refuse_at_once()
        varying = {step: step for step in (*of_groups, *map(self.operand, with_rows))}
        for step in of_groups if with_rows else ():
            given = step, self.operand(keys.codes)
            varying[step] = self._step(of_each_rows_group, (given, {}), False)
        places = {step: _Place(number) for number, step in enumerate(varying)}
        args, options = replaced(Step, lambda step: places.get(step, step), arguments)
        step = self._step(_for_each, ((function, [*varying.values()], args, options), {}), False)
        if not with_rows:
            self.by_group[step] = keys
        return step

    def operand(self, value: Value) -> Step:
        """The value in the graph, where a group that a resample lacks would go unnoticed."""
        if value.columns is not None:
            return self.symbolic(side_by_side, list(value.columns.values()))
        if value.step is None:
            self.refuse("uses a p-value")
        if value.keys is not None:
            self.refuse_at_once()
        self.guard(*value.gaps)
        if not value.step.native:
            return value.step
        if value.step not in self._inputs:
            assert value.rows is not None
            values = np.moveaxis(as_numbers(value.example), value.rows.axis, 0)
            source = Source(value.step, value.rows.axis, values)
            self._inputs[value.step] = self.input(value.rows.sample, source)
        return self._inputs[value.step]

    def input(self, sample: int, source: Source) -> Step:
        self.sources[sample].append(source)
        return self.symbolic(Input(sample, len(self.sources[sample]) - 1, source.axis))

    def ones(self, rows: RowAxis) -> Value:
        root = self.roots[rows.sample]
        return Value(self.native(_ones, root), _ones(root.example), RowAxis(rows.sample, 0))

    def note_groups(self, count: int) -> None:
        self.groups = max(self.groups, count)

    def note_fit(self, step: Step, by_a_library: bool = False) -> None:
        """If it is NaN on a resample, so is all that rests on it."""
        self.fits.setdefault(step, len(self.guards))
        self.overrules |= by_a_library

    def may_hold_nan(self, value: Value) -> bool:
        if self.is_part or not value.is_native:
            return True
        place = self.operand(value).function
        assert isinstance(place, Input)
        return bool(np.isnan(self.sources[place.sample][place.number].values.min()))

    def guard(self, *conditions: Step) -> None:
        for holds in conditions:
            if holds in self.by_group:
                self.refuse_at_once()
            if holds.function is in_no_known_order:
                self.refuse("relies on an order of groups that may change", Cause.GROUP_ORDER)
            if not self.has_host and not _only_counts_rows(holds):
                self.refuse("branches on a value")
            if holds not in self.guards:
                self.guards.append(holds)


def _ones(like: Foreign) -> Array:
    return np.ones(len(like))


def side_by_side(columns: Arrays) -> Array:
    return jnp.stack([widen(column) for column in columns], axis=1)


def parts_of(tape: Tape, vector: Step, examples: Foreign) -> Foreign:
    """A value for each array of the examples, which a flat vector holds one after another."""
    start = 0

    def part(example: Foreign) -> Value:
        nonlocal start
        first, start = start, start + np.size(example)
        return Value(tape.symbolic(_part, vector, first, start, np.shape(example)), example)

    return jax.tree.map(part, examples)


def _part(vector: Array, first: int, last: int, shape: tuple[int, ...]) -> Array:
    return vector[first:last].reshape(shape)


def _only_counts_rows(step: Step) -> bool:
    inner = found_in(Step, (step.args, step.options))
    return isinstance(step.function, Size) or (bool(inner) and all(map(_only_counts_rows, inner)))


@dataclass(frozen=True)
class Call:
    """What the function asked of its library."""

    tape: Tape
    name: str
    real: Function
    args: Sequence[Any]
    options: Mapping[str, Any]

    def refuse(self, how: str | FallbackReason = "in a way that jaxci cannot follow") -> NoReturn:
        how = FallbackReason(how) if isinstance(how, str) else how
        self.tape.refuse(f"uses `{self.name}` {how.reason}", how.cause, self.name.lstrip("."))

    @property
    def values(self) -> list[Value]:
        return found_in(Value, (self.args, self.options))

    def instead(self, real: Function, *args: object, **options: object) -> "Call":
        """Another call, which goes by this one's name."""
        return Call(self.tape, self.name, real, args, options)

    def example(self, masked: bool = False) -> Foreign:
        see = Value.shown if masked else lambda value: value.example
        args, options = replaced(Value, see, (self.args, self.options))
        return self.real(*args, **options)

    def natively(self, rows: RowAxis, mask: Value | None) -> Value:
        """For a call that works on each row alone."""
        if not all(value.is_native for value in self.values):
            self.refuse(ON_ESTIMATES)
        step = self.tape.native(self.real, *self.args, **self.options)
        return Value(step, self.example(), rows, mask)

    def keeping_rows(self, like: Value, axis: int, twin: Function, *args: object) -> Value:
        """The same, which JAX computes as `twin(*args)` if the caller's library cannot."""
        assert like.rows is not None
        rows = RowAxis(like.rows.sample, axis)
        if all(value.is_native for value in self.values):
            return self.natively(rows, like.mask)
        return Value(self.tape.symbolic(twin, *args), self.example(), rows, like.mask)

    def aggregate(self, twin: Function, *args: object, **options: object) -> Value:
        """For a call whose result has no rows."""
        return Value(self.tape.symbolic(twin, *args, **options), self.example(masked=True))

    def require_same_rows(self, values: Sequence[Value]) -> None:
        kinds = {(v.rows and v.rows.sample, v.mask and v.mask.step) for v in values}
        if len(kinds) > 1:
            self.refuse("to pair rows that do not belong together")
