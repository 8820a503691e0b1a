import ast
from functools import cache
from pathlib import Path

import pytest

from spinstop.processing.kinds import KINDS

ROOT = Path(__file__).parents[1]
LAYERS = ["processing", "simulator", "drivers", "service"]


@cache
def imports(path):
    return list(_imports(path))


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers(layer, *prefixes):
    """The files of a layer that import any of these modules."""
    prefixes = tuple(f"{prefix}." for prefix in prefixes)
    files = sorted((ROOT / layer).rglob("*.py"))
    assert files
    found = [path for path in files if any(f"{name}.".startswith(prefixes) for name in imports(path))]
    return [path.relative_to(ROOT).as_posix() for path in found]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    above = LAYERS[LAYERS.index(layer) + 1 :]
    assert importers(layer, *(f"spinstop.{name}" for name in above)) == []


PROCESSING = [["types"], ["linalg"], ["rule"], ["spectrum"]]
"""The shared parts of `processing`, lowest first. The families of experiment stand above them."""


def parts_of_processing():
    return sorted(
        {path.stem for path in (ROOT / "processing").iterdir() if not path.name.startswith("_")} - {"py"}
    )


@pytest.mark.parametrize(
    "part", [part for part in parts_of_processing() if (ROOT / "processing" / part).is_dir()]
)
def test_no_import_in_processing_runs_upwards_or_into_another_family(part):
    rank = next((place for place, names in enumerate(PROCESSING) if part in names), len(PROCESSING))
    allowed = {part, *(name for names in PROCESSING[:rank] for name in names)}
    used = {
        name.split(".")[2]
        for path in (ROOT / "processing" / part).rglob("*.py")
        for name in imports(path)
        if name.startswith("spinstop.processing")
    }
    assert used
    assert used <= allowed


def names_a_kind(comparison):
    parts = list(ast.walk(comparison))
    is_of_a_kind = any("kind" in (getattr(part, "id", None), getattr(part, "attr", None)) for part in parts)
    return is_of_a_kind and any(isinstance(part, ast.Constant) and part.value in KINDS for part in parts)


def test_the_service_does_not_branch_on_the_kind():
    """Two exceptions refuse an input of another kind. In the third, the doctor tells echoes from FIDs."""
    exceptions = {"cli/cpmg_files.py", "demo/standins.py", "doctor/signal_quality.py"}
    branching = {
        path.relative_to(ROOT / "service").as_posix()
        for path in (ROOT / "service").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare) and names_a_kind(node)
    }
    assert branching <= exceptions
    assert names_a_kind(ast.parse("run.acquisition.kind in ('fid', 'cpmg')"))


def test_only_the_simulated_driver_imports_the_simulator():
    assert importers("drivers", "spinstop.simulator") == ["drivers/simulated.py"]


def test_processing_does_no_input_or_output():
    assert importers("processing", "asyncio", "socket", "zmq", "sqlite3", "pathlib", "os", "subprocess") == []


@pytest.mark.parametrize("layer", LAYERS)
def test_nothing_is_pickled(layer):
    assert importers(layer, "pickle") == []
