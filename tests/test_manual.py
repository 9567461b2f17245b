"""The README, the manual and the examples run, and say what is true of the code."""

import re
import runpy
import sys

import pytest

import jaxci
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_code_prints_what_the_page_shows_and_links_exist(page, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    text, names = page.read_text(encoding="utf-8"), {}
    for code, shown in BLOCK.findall(text):
        exec(code, names)
        assert capsys.readouterr().out == shown
    for target in re.findall(r"\]\(([\w./]+)[#)]", BLOCK.sub("", text)):
        assert (page.parent / target).exists()


@pytest.mark.slow
def test_the_reference_has_a_working_example_of_every_public_name(monkeypatch):
    monkeypatch.setattr("secrets.randbits", lambda bits: 0)  # the examples leave rng out
    text, names = (ROOT / "docs/reference.md").read_text(encoding="utf-8"), {}
    exec(BLOCK.search(text)[1], names)
    examples = re.findall(
        r"^\| `([^`]*(?:jaxci|stats|schemes)\.[^`]*)` \| (?:`(\w+)`)?", text, re.M
    )
    for code, kind in examples:
        value = eval(code, names)
        assert not kind or type(value) is getattr(jaxci, kind)
    shown = set(re.findall(r"\w+", str(examples)))
    assert {*jaxci.__all__, *jaxci.stats.__all__, *jaxci.schemes.__all__} <= shown


def test_every_flag_is_explained():
    text = (ROOT / "docs/flags.md").read_text(encoding="utf-8")
    assert [flag for flag in jaxci.Status if f"`{flag.name}`" not in text] == []


TRUE_VALUES = {
    "cities": 1.239,
    "lower_prevision": 0.0062,
    "many_hosts": 1.6487,
    "option_price": 10.4506,
    "portfolio_weight": 0.6,
    "queue_wait": 7 / 3,
    "revenue_per_customer": 25,
    "value_at_risk": 3.747,
}


@pytest.mark.slow
def test_the_example_on_real_data_agrees_with_scikit_learn(capsys):
    names = runpy.run_path(str(ROOT / "examples/compare_models.py"))
    gains = names["compare"](names["y_test"], names["tree"], names["logistic"])
    printed = capsys.readouterr().out
    for name, gain in gains.items():
        rows = re.findall(rf"{name} +(\S+) +(\S+) +(\S+)", printed)
        assert len(rows) == 2
        for estimate, low, high in (map(float, row) for row in rows):
            assert abs(estimate - gain) < 1e-3 and low < estimate < high


@pytest.mark.slow
def test_the_experiment_finds_the_lift_where_there_is_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = runpy.run_path(str(ROOT / "examples/ab_test.py"))["table"]
    truth = 0.3 * ((table.segment == "phone") & (table.output != "basket"))
    assert len(table) == 9 and (abs(table.estimate - truth) < 3 * table.standard_error).all()
    assert ((table.p_value < 0.05) == (truth > 0)).all() and (tmp_path / "ab_test.png").exists()


OTHERS = "ab_test", "compare_models"
SIMULATED = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem not in OTHERS)


@pytest.mark.parametrize("path", SIMULATED, ids=lambda p: p.stem)
@pytest.mark.slow
def test_an_example_finds_its_true_value(path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    first_row = capsys.readouterr().out.splitlines()[2]
    estimate, _, _, error = map(float, re.findall(r"-?\d+\.\d+", first_row)[:4])
    assert abs(estimate - TRUE_VALUES[path.stem]) < 3 * error
