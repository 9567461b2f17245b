"""The folder in which compiled kernels are kept from one process to the next.

Whatever is wrong with it, or with a file in it, costs only the time to compile.
"""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

VARIABLE = "JAXCI_CACHE_DIR"
MOST_BYTES = 64 * 2**20  # about 500 kernels
_FAULTS = OSError, RuntimeError  # the second, for a user who has no home folder
_SUFFIX = ".jaxci-kernel"  # the folder may be one that holds other files too


def is_on() -> bool:
    return os.environ.get(VARIABLE, "").lower() != "off"


def _path(name: str) -> Path:
    from platformdirs import user_cache_path

    folder = os.environ.get(VARIABLE) or user_cache_path("jaxci", appauthor=False)
    return Path(folder).expanduser() / (name + _SUFFIX)


def has(name: str) -> bool:
    with contextlib.suppress(*_FAULTS):
        return _path(name).is_file()
    return False


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """A kernel is machine code, so one that another user could have written must never run."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def read(name: str) -> bytes | None:
    with contextlib.suppress(*_FAULTS), _path(name).open("rb") as file:
        checksum, content = file.read(len(_checksum("", b""))), file.read(MOST_BYTES)
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(name, content):
            with contextlib.suppress(OSError):
                os.utime(file.name)  # so that it is the last to be dropped
            return content
    return None


def write(name: str, content: bytes) -> None:
    """The file appears whole or not at all, however many processes write it."""
    draft = None
    try:
        path = _path(name)
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
        with open(handle, "wb") as file:
            file.write(_checksum(name, content) + content)
        os.replace(draft, path)
        _drop_the_oldest(path.parent)
    except _FAULTS:
        with contextlib.suppress(OSError):
            if draft is not None:
                os.unlink(draft)


def _drop_the_oldest(folder: Path) -> None:
    files = []
    for path in folder.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):  # another process may have dropped it
            files.append((path.stat(), path))
    total = 0
    for status, path in sorted(files, key=lambda each: -each[0].st_mtime_ns):
        if (total := total + status.st_size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
