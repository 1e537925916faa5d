import re
from pathlib import Path

import click
import pytest

import rltphase
from rltphase.cli.main import COMMANDS, program

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), flags=re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name)
def test_the_code_on_a_page_runs_and_shows_something(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(python_blocks(page)), name(page), "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", text(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(r"^\| `(\w+)", text(ROOT / "docs/api.md"), flags=re.MULTILINE)
    assert sorted(listed) == sorted(rltphase.__all__)
    assert all(getattr(rltphase, name).__name__ == name for name in listed)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_lists_every_flag(command):
    reference = "".join(text(page) for page in PAGES if page.parent.name == "docs")
    options = [option for option in program.get_command(None, command).params if isinstance(option, click.Option)]
    assert [option.opts[0] for option in options if not re.search(rf"{option.opts[0]}(?![\w-])", reference)] == []
