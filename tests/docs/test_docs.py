"""The guides' examples run, page by page, and print what the pages show.

A `python` block is run, and so is each `ooc-solver` line of an `sh` block. A `csv NAME` block is saved under
that name, and a `text` block is the output of the block before it.
"""

import re
import shlex
from pathlib import Path

import pytest

from paths import REPOSITORY

PAGES = (
    "tutorial",
    "guides/build-a-model",
    "guides/build-a-tree-from-data",
    "guides/solve-a-network",
    "guides/use-other-tools",
    "guides/read-results",
    "guides/change-and-solve-again",
    "guides/test-a-decision",
    "guides/value-information",
    "guides/choose-a-method",
    "guides/decide-in-whole-units",
    "reference/python",
    "reference/portfolio",
)
FENCE = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\(([^)\s]+)\)")
MANUAL = sorted(REPOSITORY.glob("docs/**/*.md"))


def check(page, cli, capsys):
    scope, printed = {}, ""
    for language, name, text in FENCE.findall(page):
        if language == "csv":
            Path(name).write_text(text)
        elif language == "python":
            exec(text, scope)
            printed = capsys.readouterr().out
        elif language == "sh":
            commands = [shlex.split(line, comments=True) for line in text.splitlines()]
            done = [cli(*words[1:]) for words in commands if words[0] == "ooc-solver"]
            assert not [outcome.stderr for outcome in done if outcome.code]
            printed = done[-1].stdout if done else ""
        else:
            assert language == "text" and printed.split() == text.split(), printed
    assert scope


@pytest.mark.parametrize("page", PAGES)
def test_a_guide(cli, capsys, monkeypatch, tmp_path, page):
    if page == "guides/solve-a-network":
        pytest.importorskip("pypsa")
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(REPOSITORY / "examples")
    check((REPOSITORY / "docs" / f"{page}.md").read_text(), cli, capsys)


def test_the_readmes_python(cli, capsys):
    blocks = FENCE.finditer((REPOSITORY / "README.md").read_text())
    check("\n".join(block[0] for block in blocks if block[1] != "sh"), cli, capsys)


def links(page):
    """The file and the anchor of each relative link or picture."""
    for address in LINK.findall(FENCE.sub("", page.read_text())):
        if "://" not in address:
            name, _, anchor = address.partition("#")
            yield (page.parent / (name or page.name)).resolve(), anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [REPOSITORY / "README.md", *MANUAL], ids=lambda page: str(page.relative_to(REPOSITORY))
)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), (target, anchor)


def test_the_index_lists_every_page():
    index = REPOSITORY / "docs" / "README.md"
    assert set(MANUAL) == {index, *(target for target, _ in links(index))}
