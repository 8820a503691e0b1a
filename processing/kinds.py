"""The table of kinds of experiment. Each is described in its own folder, and takes one line here."""

from importlib import import_module

from spinstop.processing.rule.kind import Kind
from spinstop.processing.rule.registry import table

# Each module has a tuple `KINDS`.
_FAMILIES = (
    "fid.kind",
    "cpmg.kind",
    "twod.kind",
    "recovery.kind",
)

KINDS: dict[str, Kind] = table(
    "spinstop.kinds",
    *(kind for family in _FAMILIES for kind in import_module(f"spinstop.processing.{family}").KINDS),
)
