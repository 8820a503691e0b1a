"""The manual's list of failed checks lists exactly the codes that the analysis can give."""

import ast
import re
from pathlib import Path

from spinstop.processing.rule.screening.rejections import FAULTS

ROOT = Path(__file__).parents[3]


def codes_in(path):
    """The codes that this file gives to `FailedCheck`. Only screening takes them from a table."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "FailedCheck":
            code = node.args[0] if node.args else next(k.value for k in node.keywords if k.arg == "code")
            assert isinstance(code, ast.Constant) or path.name == "rejections.py", (
                f"{path}: spell the code out"
            )
            yield from [code.value] if isinstance(code, ast.Constant) else FAULTS


def test_the_manual_has_one_entry_for_each_code():
    in_source = {code for path in (ROOT / "processing").rglob("*.py") for code in codes_in(path)}
    rows = re.findall(
        r"^- `(\w+)`", (ROOT / "docs" / "reference" / "checks.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert not in_source - set(rows), "docs/reference/checks.md lacks an entry for these codes"
    assert sorted(rows) == sorted(in_source), (
        "docs/reference/checks.md lists a code twice, or one that is gone"
    )
