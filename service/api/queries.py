"""Query parameters that hold a whole record."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from spinstop.processing.types import SettingError

_Record = TypeVar("_Record", bound=BaseModel)


def from_json(model: type[_Record], parameter: str, text: str) -> _Record:
    """The record that a parameter's JSON describes. Raises SettingError, which names the parameter."""
    try:
        return model.model_validate_json(text)
    except ValidationError as error:
        fault = error.errors()[0]
        raise SettingError(parameter, ": ".join([*map(str, fault["loc"][:1]), fault["msg"]])) from None
