"""The objects that a function can reach, and what it has changed in them.

The search follows closures, defaults, attributes, containers and the globals that the user's own
code names. It does not enter a library's modules and classes, large tables or random generators.
"""

import contextlib
import dis
import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator
from functools import partial
from itertools import islice, pairwise
from operator import is_
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NamedTuple

import numpy as np

# These keep the search quick: the objects that are entered, the members of a container or a table
# that are watched, and the values of an array that is copied.
_MOST_OBJECTS, _MOST_MEMBERS, _MOST_VALUES = 2048, 1024, 2**16
_MOST_CODES = 1024  # more functions than a program cycles through
_ATOMS = {type(None), bool, int, float, complex, str, bytes, np.float64, np.int64}
_NOT_ENTERED = {"pandas", "polars", "pyarrow", "xarray", "logging", "random", "jax", "jaxlib"}
LIBRARIES = {"numpy", "scipy", "pandas", "polars", "pyarrow", "sklearn", "statsmodels", "jax"}
NOT_USERS = {*LIBRARIES, "jaxci", *sys.stdlib_module_names}
_ABSENT = object()


class Proxy:
    """Something of jaxci's that a function gets in place of a real object while it is read."""

    __slots__ = ()


class Holder(NamedTuple):
    """Something with slots that a function may fill: a list, or the attributes of an object."""

    read: Callable[[], dict[Any, Any]]
    write: Callable[[dict[Any, Any]], object]  # makes these the contents again
    has_names: bool = False  # its keys are the names of variables


def _by_key(read: Callable[[], dict[Any, Any]], put: Any, remove: Any, has_names: bool) -> Holder:
    def write(old: dict[Any, Any]) -> None:
        now = read()
        for key in now.keys() - old.keys():
            remove(key)
        for key, value in old.items():
            if now.get(key, _ABSENT) is not value:
                put(key, value)

    return Holder(read, write, has_names)


def _of_dict(members: dict[Any, Any], has_names: bool = False) -> Holder:
    start = max(len(members) - _MOST_MEMBERS, 0)
    read = lambda: dict(islice(members.items(), start, None))
    return _by_key(read, members.__setitem__, members.__delitem__, has_names)


def _of_globals(members: dict[str, Any], names: Collection[str]) -> Holder:
    read = lambda: {name: members[name] for name in names if name in members}
    return _by_key(read, members.__setitem__, members.__delitem__, True)


def _of_fields(fields: dict[str, tuple[object, str]]) -> Holder:
    """Of cells or `__slots__`. Each name has an owner and its attribute, which may be unset."""

    def read() -> dict[str, Any]:
        found = {}
        for name, field in fields.items():
            with contextlib.suppress(AttributeError, ValueError):
                found[name] = object.__getattribute__(*field)
        return found

    put = lambda name, value: object.__setattr__(*fields[name], value)
    return _by_key(read, put, lambda name: object.__delattr__(*fields[name]), True)


def _of_class(kind: type) -> Holder:
    return _by_key(lambda: dict(vars(kind)), partial(setattr, kind), partial(delattr, kind), True)


def _of_sequence(members: list[Any] | deque[Any]) -> Holder:
    start = max(len(members) - _MOST_MEMBERS, 0) if isinstance(members, list) else 0

    def write(old: dict[Any, Any]) -> None:
        while len(members) > start:
            members.pop()
        members.extend(old.values())

    return Holder(lambda: dict(enumerate(islice(members, start, None))), write)


def _of_set(members: set[Any]) -> Holder:
    read = lambda: {member: member for member in members}
    return _by_key(read, lambda member, _: members.add(member), members.discard, False)


def _of_array(array: Any) -> Holder:
    """Its contents are its bytes, which stay the same object for as long as they are equal."""
    if array.dtype == object:
        return Holder(lambda: dict(enumerate(array.flat)), partial(_refill, array))
    first = array.tobytes()

    def write(old: dict[Any, Any]) -> None:
        array[...] = np.frombuffer(first, array.dtype).reshape(array.shape)

    return Holder(lambda: {0: first if (now := array.tobytes()) == first else now}, write)


def _refill(array: Any, old: dict[int, Any]) -> None:
    for place, member in old.items():
        array.flat[place] = member


def _of_table(table: Any) -> Holder:
    """Of a series or a frame. Its cells stay the same object for as long as they are equal."""
    first, cells = table.copy(), object()

    def read() -> dict[Any, Any]:
        with contextlib.suppress(Exception):  # a tracer cannot be compared
            if table.equals(first):
                return {0: cells}
        return {0: table.to_numpy(object).tolist()}

    return Holder(read, lambda _: table.__setstate__(first.copy().__getstate__()))


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def is_a_library(module: object) -> bool:
    """Whether the module of this name is installed, in site-packages or with Python."""
    file = getattr(sys.modules.get(str(module)), "__file__", None)
    return _package(module) in NOT_USERS or "-packages" in str(file)


@functools.lru_cache(_MOST_CODES)
def codes_in(code: CodeType) -> tuple[CodeType, ...]:
    """The code itself, and that of the functions and comprehensions within it."""
    inner = (codes_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return sum(inner, (code,))


@functools.lru_cache(_MOST_CODES)
def _globals_of(code: CodeType) -> tuple[str, ...]:
    steps = (step for each in codes_in(code) for step in dis.get_instructions(each))
    return tuple({s.argval: None for s in steps if "GLOBAL" in s.opname or s.opname == "LOAD_NAME"})


@functools.lru_cache(_MOST_CODES)
def has_handler(code: CodeType) -> bool:
    """Whether it has an `except` clause, or suppresses errors; a plain `with` does not count."""
    if not code.co_exceptiontable:
        return False
    steps = list(pairwise(each.opname for each in dis.get_instructions(code)))
    is_bare = ("PUSH_EXC_INFO", "POP_TOP") in steps
    is_typed = any(name in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH") for name, _ in steps)
    return is_bare or is_typed or "suppress" in code.co_names


class Reach:
    """The objects that can be reached from one, nearest first, with their contents of now."""

    def __init__(self, start: object) -> None:
        self.found: list[tuple[str, Any, int]] = []  # each with its name and its distance
        self.codes: list[CodeType] = []  # of the user's own functions
        self.names: set[str] = set()  # the globals and attributes that those mention
        self._package: str | None = None  # of the first function that is no known library's
        self._held: list[tuple[str, object, Holder, dict[Any, Any]]] = []
        queue, seen = deque([("", start, 0)]), {id(start)}
        while queue and len(self.found) < _MOST_OBJECTS:
            self.found.append(queue.popleft())
            name, value, distance = self.found[-1]
            for own_name, member in self._members(name, value):
                if type(member) not in _ATOMS and id(member) not in seen:
                    seen.add(id(member))
                    queue.append((own_name, member, distance + 1))

    @property
    def has_handler(self) -> bool:
        return any(map(has_handler, self.codes))

    def _is_users(self, module: object) -> bool:
        """Code that is installed is a library's, unless the first function came from there."""
        return _package(module) == self._package or not is_a_library(module)

    def _members(self, name: str, value: Any) -> Iterator[tuple[str, Any]]:
        for holder in self._holders(value):
            with contextlib.suppress(RuntimeError):  # another thread is changing its size
                self._held.append((name, value, holder, contents := holder.read()))
                pairs = contents.items()
                yield from pairs if holder.has_names else ((name, each) for _, each in pairs)
        yield from ((name, member) for member in _fixed_members(value))
        kinds = value.__bases__ if issubclass(type(value), type) else [type(value)]
        yield from ((kind.__name__, kind) for kind in kinds if self._is_users(kind.__module__))

    def _holders(self, value: Any) -> Iterator[Holder]:
        kind = type(value)
        if kind is FunctionType:
            cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
            yield _of_fields({name: (cell, "cell_contents") for name, cell in cells})
            module = value.__globals__.get("__name__")
            if self._package is None and _package(module) not in NOT_USERS:
                self._package = _package(module)
            if self._is_users(module):
                self.codes += codes_in(value.__code__)
                self.names.update(*(code.co_names for code in codes_in(value.__code__)))
                yield _of_globals(value.__globals__, _globals_of(value.__code__))
        if issubclass(kind, ModuleType):
            if self._is_users(value.__name__):
                yield _of_globals(vars(value), tuple(self.names))
        elif issubclass(kind, type):
            if self._is_users(value.__module__):
                yield _of_class(value)
        elif _package(kind.__module__) == "pandas" and hasattr(kind, "reset_index"):
            if value.size <= _MOST_MEMBERS:
                yield _of_table(value)
        elif _package(kind.__module__) not in _NOT_ENTERED and not issubclass(kind, Proxy):
            yield from _holders_of_data(value)

    def changes(self) -> list["Change"]:
        """The slots that were filled, replaced or emptied since the search."""
        found = []
        for name, owner, holder, old in self._held:
            with contextlib.suppress(RuntimeError):
                now = holder.read()
                if now.keys() != old.keys() or not all(map(is_, now.values(), old.values())):
                    keys = [k for k in old | now if now.get(k, _ABSENT) is not old.get(k, _ABSENT)]
                    found += [Change(name, owner, holder, old, k, now.get(k)) for k in keys]
        return found


class Change(NamedTuple):
    owner_name: str
    owner: object
    holder: Holder
    old: dict[Any, Any]  # the holder's contents before
    key: Hashable
    value: Any  # what the slot holds now

    @property
    def name(self) -> str:
        """As the user's code would write it, or nearly."""
        if not self.holder.has_names:
            return self.owner_name
        is_variable = isinstance(self.owner, FunctionType)
        owner = self.owner_name or type(self.owner).__name__
        return str(self.key) if is_variable else f"{owner}.{self.key}"


def undo(changes: list[Change]) -> None:
    """Put back what these slots held. A list or an array is put back whole."""
    by_holder: dict[int, list[Change]] = {}
    for change in changes:
        by_holder.setdefault(id(change.holder), []).append(change)
    for own in by_holder.values():
        owner, holder, old = own[0].owner, own[0].holder, own[0].old
        if holder.has_names or isinstance(owner, dict):
            wanted = holder.read() | {each.key: old.get(each.key, _ABSENT) for each in own}
            old = {key: value for key, value in wanted.items() if value is not _ABSENT}
        holder.write(old)


def _holders_of_data(value: Any) -> Iterator[Holder]:
    kind = type(value)
    if issubclass(kind, dict):
        yield _of_dict(value)
    elif issubclass(kind, list | deque):
        yield _of_sequence(value)
    elif issubclass(kind, set) and len(value) <= _MOST_MEMBERS:
        yield _of_set(value)
    elif kind is np.ndarray and value.size <= _MOST_VALUES and value.flags.writeable:
        yield _of_array(value)
    if kind.__dictoffset__ or issubclass(kind, threading.local):
        yield _of_dict(vars(value), has_names=True)
    slotted = (each for each in kind.__mro__ if "__slots__" in vars(each))
    slots = (n for k in slotted for n, x in vars(k).items() if type(x) is MemberDescriptorType)
    if names := list(slots):
        yield _of_fields({name: (value, name) for name in names})


def _fixed_members(value: Any) -> Iterator[Any]:
    """What an object refers to for good."""
    kind = type(value)
    if issubclass(kind, tuple):
        yield from value[:_MOST_MEMBERS]
    elif kind is FunctionType:
        yield from (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
    elif issubclass(kind, partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif kind is MethodType:
        yield from (value.__func__, value.__self__)
    elif kind in (staticmethod, classmethod, property):
        yield value.fget if kind is property else value.__func__
    elif kind is BuiltinMethodType:
        yield value.__self__
    elif str(kind.__module__).startswith("jax") and callable(value):
        yield getattr(value, "__wrapped__", None)
