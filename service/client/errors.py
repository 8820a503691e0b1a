"""How a call to the daemon fails."""

from collections.abc import Iterable, Mapping
from typing import Any


class ClientError(Exception):
    """The daemon refused a request or could not be reached. The message names the cause."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        """The HTTP status, or None if the daemon gave no answer."""


def name_fields(problems: Iterable[Mapping[str, Any]]) -> str:
    """pydantic's list of problems as `field: cause; field: cause`."""
    parts = []
    for problem in problems:
        field = ".".join(str(step) for step in problem.get("loc", ()) if step not in ("body", "query"))
        cause = str(problem.get("msg", "")).removeprefix("Value error, ")
        if problem.get("type") == "extra_forbidden":
            cause = "there is no such setting"
        parts.append(f"{field}: {cause}" if field else cause)
    return "; ".join(parts)
