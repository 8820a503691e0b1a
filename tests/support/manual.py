"""The pages of the manual, and their blocks of code."""

import re
from pathlib import Path
from textwrap import dedent
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_FENCE = re.compile(r"^ *```(\w*) *(.*)\n((?s:.*?))^ *```$", re.M)


class Block(NamedTuple):
    language: str
    mark: str
    """What follows the language on the opening fence."""
    code: str


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    found = _FENCE.findall(page.read_text(encoding="utf-8"))
    return [Block(language, mark, dedent(code)) for language, mark, code in found]


def prose(page):
    """The page without its blocks of code."""
    return _FENCE.sub("", page.read_text(encoding="utf-8"))
