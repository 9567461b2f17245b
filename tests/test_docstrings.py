"""Every public name says what it takes, gives and raises, and has an example that runs."""

import dataclasses
import doctest
import enum
import inspect
import re
import subprocess
import sys

import pytest

import jaxci
from jaxci._docstrings import sharing
from tests.support import ROOT

MODULES = jaxci, jaxci.stats, jaxci.schemes, jaxci.metrics
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
CLASSES = {name: value for name, value in NAMES.items() if inspect.isclass(value)}
MEMBERS = {
    f"{name}.{member}": getattr(owner, member)
    for name, owner in CLASSES.items()
    for member, value in vars(owner).items()
    if isinstance(value, staticmethod | property) or inspect.isfunction(value)
    if not member.startswith("_")
    and "jaxci's own use" not in str(inspect.getdoc(getattr(owner, member)))
}
SCHEMES = {name: value for name, value in CLASSES.items() if "schemes" in name}
FUNCTIONS = {n: f for n, f in (NAMES | MEMBERS).items() if callable(f) and n not in CLASSES}


def entries(public, heading):
    """The name, and the description, of each entry of a section."""
    found = re.search(rf"^{heading}\n-+\n(.*?)(?:\n\n\w[\w ]*\n--|\Z)", doc(public), re.M | re.S)
    return re.findall(r"^(\S+).*\n((?: +.*\n?)*)", found[1] + "\n" if found else "", re.M)


def doc(public):
    return inspect.getdoc(public) or ""


def undescribed(public):
    parameters = [name for name in inspect.signature(public).parameters if name != "self"]
    listed = [name.lstrip("*") for name, text in entries(public, "Parameters") if text.strip()]
    return [name for name in parameters if name not in listed] + listed[len(parameters) :]


def test_each_parameter_is_described():
    gaps = {name: undescribed(public) for name, public in (FUNCTIONS | SCHEMES).items()}
    assert {name: missing for name, missing in gaps.items() if missing} == {}


def test_a_missing_parameter_is_noticed():
    def method(x, level=0.95, new_option=None):
        """Does something.

        Parameters
        ----------
        x : array_like
            The data.
        """

    assert undescribed(method) == ["level", "new_option"]
    shared = (
        "Parameters\n----------\nlevel : float\n    Shared.\nx : int\n    Other.\ny : int\n    No."
    )
    assert undescribed(sharing(shared)(method)) == ["new_option"]
    assert method.__doc__.endswith(
        "x : array_like\n    The data.\nlevel : float, default 0.95\n    Shared."
    )


def test_each_function_says_what_it_returns_and_raises():
    assert [name for name, f in FUNCTIONS.items() if not entries(f, "Returns")] == ["jaxci.explain"]
    silent = [name for name, f in FUNCTIONS.items() if not entries(f, "Raises")]
    assert silent == ["jaxci.BootstrapResult.monte_carlo_error"]  # which has no argument


def test_each_interval_names_its_paper_and_its_warning():
    results = [value for value in CLASSES.values() if hasattr(value, "to_frame")]
    for name, public in NAMES.items():
        if name in FUNCTIONS and inspect.signature(public).return_annotation in results:
            assert re.search(r"References\n-+\n.* \(\d{4}\)\. ", doc(public)), name
            assert entries(public, "Warns")[0][0] == "IntervalWarning"


def test_each_field_and_flag_is_described():
    for name, owner in CLASSES.items():
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        names = owner.__members__ if issubclass(owner, enum.Enum) else [f.name for f in fields]
        listed = {n for base in owner.__mro__ for n, text in entries(base, "Attributes") if text}
        assert listed == {each for each in names if not each.startswith("_")}, name
    assert all(doc(member) for member in MEMBERS.values())


def test_each_name_has_an_example():
    examples = {name: entries(public, "Examples") for name, public in (NAMES | FUNCTIONS).items()}
    assert [name for name, found in examples.items() if not found or found[0][0] != ">>>"] == []


def test_the_examples_of_the_built_ins_run():
    """They are objects, which pytest's search for examples passes over."""
    runner = doctest.DocTestRunner()
    for name in jaxci.stats.__all__:
        if not inspect.isfunction(public := getattr(jaxci.stats, name)):
            test = doctest.DocTestParser().get_doctest(
                doc(public), {"stats": jaxci.stats}, name, None, 0
            )
            assert tuple(runner.run(test)) == (0, 1)


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/reference.rst").read_text(encoding="utf-8")
    parts = re.split(r"^\.\. (?:auto)?module:: (\S+)$", page, flags=re.M)
    listed = [
        f"{module}.{name}"
        for module, text in zip(parts[1::2], parts[2::2], strict=True)
        for name in re.findall(r"^   (\w+)$", text, re.M)
    ]
    assert sorted(listed) == sorted(NAMES)


@pytest.mark.slow
def test_it_runs_with_docstrings_stripped():
    code = "import jaxci; print(jaxci.bootstrap.__doc__, jaxci.stats.median([1, 2, 9]))"
    command = [sys.executable, "-OO", "-B", "-c", code]
    assert subprocess.check_output(command, cwd=ROOT, text=True, timeout=300) == "None 2.0\n"
