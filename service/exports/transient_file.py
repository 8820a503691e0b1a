"""The `npz` export: all that `replay` needs to reach the run's verdicts again."""

from collections.abc import Iterator

from pydantic_core import to_json

from spinstop.drivers.formats import npz
from spinstop.service.exports.source import ExportSource, acquisition_of


def write(source: ExportSource) -> Iterator[bytes]:
    run = source.run
    texts = {"settings": run.settings.model_dump_json(), "version": run.version}
    if run.changes:
        texts["changes"] = to_json(run.changes).decode()
    return npz.encode(
        acquisition_of(source), run.transients, source.transients(), source.references(), **texts
    )
