"""The page stands alone, holds the right figures, and runs nothing."""

from html.parser import HTMLParser

import pytest

import ooc_solver as ooc
from models import HOSTILE, example, hostile
from trees import hard_tree


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts += [text] * bool(text.strip())

    def after(self, text):
        return self.texts[self.texts.index(text) + 1]


@pytest.mark.slow
def test_the_farmers_page(cli, tmp_path):
    ooc.solve(example("farmer")["problem"], tol=1e-9, memory="1GiB", out=tmp_path / "result")
    arguments = "report", tmp_path / "result", tmp_path / "page.html"
    assert [cli(*arguments, "--name", "sol").code, cli(*arguments, "--name", "sold").code] == [2, 0]
    assert cli(*arguments).code == 2
    page = Page(tmp_path / "page.html")
    figures = [page.after(text) for text in ("Mean", "Least", "Median", "Most", "acres[corn]")]
    assert figures == ["-108,390", "-167,000", "-109,350", "-48,820", "80"]
    assert {"Convergence", "Memory against the budget", "sold (sum of 3)"} <= set(page.texts)
    assert len(page.links) == 6 and all(link.startswith("data:image/") for link in page.links)


@pytest.mark.parametrize("names", [HOSTILE, ()])
def test_names_stay_text(tmp_path, names):
    ooc.report(ooc.solve(hostile()), tmp_path / "page.html", names=names)
    page = Page(tmp_path / "page.html")
    assert "script" not in page.tags
    assert all(page.texts.count(name) >= 3 for name in HOSTILE)  # a variable, a row and a chart


@pytest.mark.slow
def test_operational_nodes_and_risk(tmp_path):
    result = ooc.solve(example("capacity")["problem"], risk={"measure": "ecvar", "gamma": 0.5, "beta": 0.3})
    ooc.report(result, tmp_path / "page.html")
    mean = float(Page(tmp_path / "page.html").after("Mean").replace(",", ""))
    assert mean == pytest.approx(result.risk["expected_cost"], rel=1e-5)


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@pytest.mark.slow
def test_a_proof_is_not_shown_as_a_decision(tmp_path, status):
    problem = next(tree for tree in map(hard_tree, range(100)) if tree.expected == status)
    ooc.solve(problem, out=tmp_path / "result")
    ooc.report(tmp_path / "result", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert page.after("Status") == status and "First decisions" not in page.texts
