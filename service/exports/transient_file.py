"""The `npz` export: all that `replay` needs to reach the run's verdicts again."""

from collections.abc import Iterator
from typing import Any

from pydantic_core import to_json

from spinstop.drivers.formats import npz
from spinstop.service.exports.source import ExportSource, StoredCarriers, acquisition_of


def write(source: ExportSource) -> Iterator[bytes]:
    run = source.run
    texts: dict[str, Any] = {"settings": run.settings.model_dump_json(), "version": run.version}
    if run.changes:
        texts["changes"] = to_json(run.changes).decode()
    if isinstance(source, StoredCarriers) and acquisition_of(source).retune_range_hz:
        texts["carrier_offsets_hz"] = source.carrier_offsets_hz()
    return npz.encode(
        acquisition_of(source), run.transients, source.transients(), source.references(), **texts
    )
