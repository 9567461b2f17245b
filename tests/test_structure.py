"""The rules of the architecture page, held against every file of the package."""

import ast
import collections
import re

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "jaxci"
SOURCES = {
    path.relative_to(PACKAGE): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")
}
TREES = {path: ast.parse(source) for path, source in SOURCES.items()}


def nodes(*kinds):
    return [(p, n) for p, tree in TREES.items() for n in ast.walk(tree) if isinstance(n, kinds)]


def imported(node):
    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
    assert not getattr(node, "level", 0), "imports are absolute"
    names = [(prefix + alias.name).split(".") for alias in node.names]
    return [parts[1:] or ["__init__"] for parts in names if parts[0] == "jaxci"]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_point_down_the_layers():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`[^|]*) \|", page.split("## Layers")[1].split("\n## ")[0], re.M)
    floors = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    assert set(floors) == {path.parts[0].removesuffix(".py") for path in SOURCES}
    for path, node in nodes(ast.Import, ast.ImportFrom):
        own = path.parts[0].removesuffix(".py")
        for layer, *_ in imported(node):
            assert layer == own or floors[layer] > floors[own], f"{path} imports {layer}"


def test_no_module_uses_the_private_names_of_another():
    for path, node in nodes(ast.Import, ast.ImportFrom):
        for _, *inner in imported(node):
            assert not any(map(is_private, inner)), f"{path} imports {inner}"
    owners = collections.defaultdict(set)
    for path, node in nodes(ast.FunctionDef, ast.Name, ast.Attribute):
        if isinstance(node, ast.FunctionDef) or isinstance(node.ctx, ast.Store):
            name = getattr(node, "name", None) or getattr(node, "id", None) or node.attr
            owners[name].add(path)
    of_python = {"_replace", "_fields", "_getframe"}
    for path, node in nodes(ast.Attribute):
        if is_private(node.attr) and node.attr not in of_python and path.stem != "_jax_internals":
            assert path in owners[node.attr], f"{path} uses {node.attr}"


def test_no_file_name_occurs_twice():
    names = collections.Counter(path.stem.strip("_") for path in SOURCES)
    assert [name for name, count in names.items() if count > 1] == ["init"]


def test_each_folder_has_its_tests():
    folders = {path.parts[0].strip("_") for path in SOURCES if len(path.parts) > 1}
    assert folders == {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}


@pytest.mark.parametrize(
    ("pattern", "files"),
    [
        (r"default_backend|jax_default_device", {"_mode.py"}),
        (r"jax\W+_src|take_current_trace|_check_vma|/jax/core|debug_info", {"_jax_internals.py"}),
        (r"NotImplementedError", set()),
    ],
)
def test_what_has_one_place_stays_there(pattern, files):
    assert {str(path) for path, source in SOURCES.items() if re.search(pattern, source)} == files


def test_few_parameters_are_any():
    kinds = [ast.unparse(node.annotation) for _, node in nodes(ast.arg) if node.annotation]
    assert sum(bool(re.search(r"\bAny\b", kind)) for kind in kinds) < len(kinds) / 10


def test_kernels_name_their_shapes():
    for path, node in nodes(ast.arg, ast.FunctionDef, ast.AnnAssign):
        kind = getattr(node, "annotation", None) or getattr(node, "returns", None)
        if path.parts[0] == "_kernels" and kind:
            assert not re.search(r"(?<!Annotated\[)\bArray\b", ast.unparse(kind)), (
                path,
                kind.lineno,
            )


def numbers_in(node):
    constants = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return {value for value in constants if type(value) in (int, float)}


def test_each_threshold_has_a_name_and_a_reason():
    # Beside the smallest numbers: a half, a percentage, and the sizes of number types.
    plain = {0, 1, 2, 3, 4, 0.5, 100, 8, 63, 64}
    for path, node in nodes(ast.Compare):
        if "__version_info__" not in ast.unparse(node):
            assert numbers_in(node) <= plain, (path, node.lineno)
    for path, tree in TREES.items():
        lines = SOURCES[path].splitlines()
        for node in tree.body:
            if (
                isinstance(node, ast.Assign)
                and numbers_in(node)
                and not any(isinstance(part, ast.Call | ast.List) for part in ast.walk(node))
            ):
                own, above = lines[node.lineno - 1], lines[node.lineno - 2]
                assert "  # " in own or above.startswith("#"), (path, node.lineno)
