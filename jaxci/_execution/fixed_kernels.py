"""Programs that hold none of the user's code or data, and so may be kept on disk."""

import contextlib
import dataclasses
import functools
import hashlib
import operator
import os
import pickle
import platform
import sys
import threading
from pathlib import Path
from types import FunctionType

import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from jaxci._execution import disk, threads
from jaxci._tracing.program import Code
from jaxci._types import Foreign, Function

_OF_PYTHON = tuple, list, Partial, type(None), operator.call, operator.truediv
_PROCESSOR_FIELDS = "vendor_id", "model", "flags", "Features", "CPU part", "CPU implementer"


class _NotFixed(Exception):
    """It holds something that its name would not determine, such as a closure."""


def _described(part: Foreign) -> object:
    if part is None or isinstance(part, bool | int | float | str | np.dtype | np.number):
        return repr(part)
    if type(part) in (tuple, list):
        return list(map(_described, part))
    if isinstance(part, PyTreeDef):
        node: Foreign = part.node_data() or (None, None)
        kind, held = node
        if kind is dict and not held:  # the keywords of a `Partial`; other keys may be the user's
            return "{}"
        return _described([kind, getattr(held, "fun", held), *part.children()])
    if any(part is each for each in _OF_PYTHON):
        return part.__name__
    is_named = isinstance(part, type | FunctionType)
    named = part if is_named else type(part)
    if not named.__module__.startswith("jaxci.") or "<" in named.__qualname__ or named is Code:
        raise _NotFixed
    if is_named:
        return named.__module__, named.__qualname__
    if isinstance(part, tuple):
        return _described([named, *part])
    if not dataclasses.is_dataclass(part):
        raise _NotFixed
    return _described([named, *(getattr(part, each.name) for each in dataclasses.fields(part))])


def description_of(*parts: object) -> str | None:
    """Text that is the same in every process, or None if the program is not a fixed one."""
    with contextlib.suppress(_NotFixed):
        return repr(_described(parts))
    return None


@functools.cache
def _setting() -> str:
    """All else that compiled code depends on. The sources may change under one version number."""
    import jaxlib.version

    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    package = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    processor = [platform.node()]  # where the system does not say what it is
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [line for line in first if line.startswith(_PROCESSOR_FIELDS)] or processor
    modules = sys.modules["jaxci"], jax, jaxlib.version, np
    versions = *(each.__version__ for each in modules), platform.python_version()
    return repr([package, versions, platform.machine(), processor, os.environ.get("XLA_FLAGS")])


class FixedKernel:
    """One program on arguments of one shape. It is loaded, or else compiled, when first called."""

    def __init__(self, jitted: Foreign, description: str, card: jax.Device | None) -> None:
        """Without a `card`, it is for the CPU."""
        if card is not None:
            description += repr([card.id, card.device_kind, card.client.platform_version])
        self._jitted, self._description, self._lock = jitted, description, threading.Lock()
        self._where = ("cpu", None) if card is None else (card.client, [card])
        self._executable: Function | None = None

    @functools.cached_property
    def _name(self) -> str:
        return hashlib.sha256((_setting() + self._description).encode()).hexdigest()

    @property
    def is_on_disk(self) -> bool:
        return disk.has(self._name)

    def __call__(self, *leaves: object) -> Foreign:
        if self._executable is None:
            if threads.is_forked():
                raise threads.ForkedError
            with self._lock:
                if self._executable is None and (found := self._load_and_run(leaves)) is not None:
                    return found
                self._executable = self._executable or self._compiled(leaves)
        return self._executable(*leaves)

    def _load_and_run(self, leaves: Foreign) -> Foreign:
        """Only a run shows that it is whole, as code from JAX's own cache is saved in part."""
        from jax.experimental.serialize_executable import deserialize_and_load

        if (content := disk.read(self._name)) is not None:
            with contextlib.suppress(Exception):  # JAX names no errors for code that it refuses
                code, inputs, outputs = pickle.loads(content)
                executable: Function = deserialize_and_load(code, inputs, outputs, *self._where)
                found, self._executable = jax.block_until_ready(executable(*leaves)), executable
                return found
        return None

    def _compiled(self, leaves: Foreign) -> Function:
        from jax.experimental.serialize_executable import serialize

        executable = self._jitted.lower(*leaves).compile()
        with contextlib.suppress(Exception):  # nor for code that it cannot save
            disk.write(self._name, pickle.dumps(serialize(executable)))
        return executable  # type: ignore[no-any-return]
