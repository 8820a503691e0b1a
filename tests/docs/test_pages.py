"""The manual's links, pictures, commands and configurations are real, and its generated pages are current."""

import re
import runpy
import shlex
import subprocess
import tomllib
from functools import cache

import pytest

from spinstop.drivers.kea2.bridge import BridgeConfig
from spinstop.processing.cpmg.models import SpinSystem
from spinstop.service.cli import _COMMANDS
from spinstop.service.daemon.config import Config, create_drivers
from support.manual import PAGES, ROOT, blocks, name_of, prose

GENERATOR = runpy.run_path(str(ROOT / "docs" / "generate.py"))
each_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


def links(page):
    """The file and the anchor of each link and picture that stays in the repository."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


@cache
def flags_of(command):
    parameters = GENERATOR["command"](command).params
    return {"--help", *(name for each in parameters for name in (*each.opts, *each.secondary_opts))}


def test_the_generated_pages_are_current():
    stale = [name_of(path) for path, text in GENERATOR["pages"]().items() if path.read_text("utf-8") != text]
    assert not stale, "run `python -m docs.generate`"


@each_page
def test_every_link_leads_somewhere(page):
    for path, anchor in links(page):
        assert path.exists()
        if anchor:
            assert anchor in map(GENERATOR["anchor"], re.findall(r"^#+ (.*)", prose(path), re.M)), path


def test_every_page_and_picture_is_linked():
    linked = {path for page in PAGES for path, _ in links(page)}
    wanted = [*PAGES[1:], *(ROOT / "docs" / "img").iterdir()]
    assert [name_of(path) for path in wanted if not {path, path.parent} & linked] == []


def test_the_code_names_only_pages_that_exist():
    folders = ("processing", "simulator", "drivers", "service", "deploy")
    endings = (".py", ".m", ".mac", ".js", ".html", ".toml", ".service")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in endings]
    named = {name for path in files for name in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8"))}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


@each_page
def test_every_command_and_flag_exists(page):
    """This also covers the commands that `test_examples` cannot run, and those within a sentence."""
    snippets = re.findall(r"`([^`]+)`", prose(page))
    lines = [line for block in blocks(page) if block.language == "sh" for line in block.code.splitlines()]
    for text in snippets + lines:
        if not (found := re.match(r"(?:spinstop ([a-z][\w-]*)|(?=--[a-z]))", text)):
            continue
        known = flags_of(found[1]) if found[1] else set().union(*map(flags_of, _COMMANDS))
        used = re.findall(r"(?<![\w-])--[\w-]+", shlex.join(shlex.split(text, comments=True)))
        assert (found[1] is None and page.parent.name == "figures") or set(used) <= known, text


@each_page
def test_every_configuration_is_accepted(page):
    for table in (tomllib.loads(block.code) for block in blocks(page) if block.language == "toml"):
        if "instruments" in table:
            assert create_drivers(Config(**table)).keys() == {"simulator", *table["instruments"]}
        else:
            (BridgeConfig if "spool" in table else SpinSystem)(**table)


@pytest.mark.process
def test_the_steps_that_set_up_a_computer_are_sound_shell():
    steps = [block.code for page in PAGES for block in blocks(page) if block.mark == "setup"]
    assert steps
    subprocess.run(["bash", "-n"], input="".join(steps), text=True, check=True)
    for name in re.findall(r"deploy/[\w.]+", "".join(steps)):
        assert (ROOT / name).exists()
