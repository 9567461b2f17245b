"""Completes a NumPy-style docstring with text that many share."""

import inspect
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

_Public = TypeVar("_Public", bound=Callable[..., object])
_HEADING = re.compile(r"^(\w[\w ]*)\n-+\n", re.M)
_ORDER = [
    "Parameters", "Returns", "Attributes", "Raises", "Warns", "See Also", "Notes", "References",
    "Examples",
]  # fmt: skip
_STARS = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}


def _sections(text: str) -> dict[str, str]:
    """The summary is under the empty heading."""
    parts = ["", *_HEADING.split(inspect.cleandoc(text))]
    return {name: body.strip() for name, body in zip(parts[::2], parts[1::2], strict=True)}


def _entries(section: str) -> dict[str, str]:
    return {entry.split()[0]: entry for entry in re.split(r"\n(?=\S)", section) if entry}


def _parameters(public: Callable[..., object], known: dict[str, str]) -> Iterator[str]:
    for parameter in inspect.signature(public).parameters.values():
        if entry := known.get(_STARS.get(parameter.kind.name, "") + parameter.name):
            default = parameter.default
            shown = f'"{default}"' if isinstance(default, str) else repr(default)
            suffix = ", optional" if default is None else f", default {shown}"
            yield entry if default is parameter.empty else entry.replace("\n", f"{suffix}\n", 1)


def sharing(*texts: str) -> Callable[[_Public], _Public]:
    """A decorator that adds the sections of `texts` to a docstring, after its own entries.

    Of their parameters it takes only those that the signature has and the docstring lacks. The
    order and the defaults come from the signature.
    """
    shared = [_sections(text) for text in texts]
    options = _entries("\n".join(each.pop("Parameters", "") for each in shared))

    def complete(public: _Public) -> _Public:
        if public.__doc__:  # python -OO leaves none
            own = _sections(public.__doc__)
            known = options | _entries(own.get("Parameters", ""))
            own["Parameters"] = "\n".join(_parameters(public, known) if known else [])
            parts = [own[""]]
            for name in _ORDER:
                if body := "\n".join(each[name] for each in (own, *shared) if each.get(name)):
                    parts.append(f"{name}\n{'-' * len(name)}\n{body}")
            public.__doc__ = "\n\n".join(parts)
        return public

    return complete
