"""The bodies of the requests that start, change and analyse runs."""

from typing import Annotated, Any

from pydantic import Field, create_model

from spinstop.drivers.formats import Hints
from spinstop.processing import Options
from spinstop.service.models import REFERENCES, Repeat, Request, RunRequest

MAX_NOTES = 10_000


class _Notes(Request):
    notes: str = Field(default="", max_length=MAX_NOTES)
    """Any text about the run. The history can be searched for it."""


class StartRequest(_Notes, RunRequest):
    """The body of `POST /runs`."""

    recipe: str | None = Field(default=None, max_length=100)
    """The name of saved settings. The other fields of the request override them."""
    queue: bool = False
    """Wait for the instrument if it is busy, and do not refuse."""
    repeat: Repeat | None = None
    """Repeat the run at intervals, as a series."""


def _optional(*names: str) -> dict[str, Any]:
    """These fields of a run's settings, with their limits. One that is left out keeps its value."""
    fields = {name: RunRequest.model_fields[name] for name in names}
    return {
        name: (
            Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation,
            Field(default=None, description=field.description),
        )
        for name, field in fields.items()
    }


RunEdit: Any = create_model(
    "RunEdit",
    __base__=_Notes,
    __doc__="The settings to change. A new goal or target drops the old target, and null lifts a limit.",
    **_optional("label", *Options.model_fields),
)
Reanalysis: Any = create_model(
    "Reanalysis",
    __base__=RunEdit,
    __doc__="The settings that differ from those of the run, or from those that the file carries.",
    all_scans=(
        bool,
        Field(default=None, description="Judge all transients at once, and not block by block."),
    ),
    **_optional(*REFERENCES),
)


class UploadQuery(Request, Hints):
    """What goes with an uploaded file. The hints give what the file itself does not."""

    name: str = Field(default="upload", min_length=1, max_length=255)
    """The file's name, whose ending may tell its format. It is also the run's label by default."""
    settings: str = "{}"
    """The body of `POST /runs/{run_id}/reanalyse`, as JSON text. Here `all_scans` is true by default."""


class QueueEdit(Request):
    """The body of `PATCH /queue/{instrument}`."""

    order: tuple[Annotated[str, Field(max_length=100)], ...] = Field(default=(), max_length=1000)
    """The ids of waiting runs that are to go first, in this order."""
    paused: bool | None = None


def given_fields(request: Request | None) -> dict[str, Any]:
    """The fields that the request itself sets."""
    return {name: getattr(request, name) for name in request.model_fields_set} if request else {}
