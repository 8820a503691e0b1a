"""The flat records that users see, put together from what the kinds and the goals have registered."""

from collections.abc import Iterable
from math import prod
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, ValidationInfo, create_model, field_validator, model_validator

from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.acquisition import MAX_POINTS, MAX_VALUES, BaseAcquisition
from spinstop.processing.rule.goals import GOALS
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.rule.verdict import BaseVerdict

if TYPE_CHECKING:
    KindName = str
    GoalName = str
else:
    KindName, GoalName = Literal[tuple(KINDS)], Literal[tuple(GOALS)]

BaseOptions.target_names.update({goal.name: goal.target for goal in GOALS.values() if goal.target})


def _merged(name: str, models: Iterable[type], **fields: Any) -> Any:
    """A model that is a subclass of all the models, with further fields."""
    distinct = list(dict.fromkeys(models))
    leaves = [one for one in distinct if not any(issubclass(other, one) for other in set(distinct) - {one})]
    return create_model(name, __base__=tuple(leaves), **fields)


_TARGETS = {
    goal.target: (
        goal.target_type | None,
        Field(default=None, validate_default=True, description=goal.target_meaning),
    )
    for goal in GOALS.values()
    if goal.target
}
_SHAPES = " ".join(f"{kind.name}: ({', '.join(kind.axes)})." for kind in KINDS.values())
_KindFacts: Any = _merged("KindFacts", (kind.acquisition for kind in KINDS.values()))
_KindOptions: Any = _merged("KindOptions", (kind.options for kind in KINDS.values()), **_TARGETS)
_KindResults: Any = _merged("KindResults", (kind.results for kind in KINDS.values()))


class Acquisition(_KindFacts, BaseAcquisition):
    """The facts of a measurement. They say nothing of how it is analysed."""

    kind: KindName = "fid"
    shape: tuple[int, ...] = Field(description=_SHAPES)

    if TYPE_CHECKING:  # A type checker cannot see the fields that are registered at run time.

        def __init__(self, **fields: Any) -> None: ...

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        kind = KINDS[self.kind]
        if len(self.shape) != len(kind.axes) or min(self.shape) < 1:
            raise ValueError(f"a {self.kind} transient is [{', '.join(kind.axes)}], not {list(self.shape)}")
        for name in kind.required:
            if getattr(self, name) is None:
                raise ValueError(f"a {self.kind} experiment needs {name}")
        if self.points < kind.fewest_points:
            raise ValueError(f"{self.points} points are too few: at least {kind.fewest_points} are needed")
        if self.points > MAX_POINTS:
            raise ValueError(f"{self.points:,} points are over the limit of {MAX_POINTS:,}")
        if kind.check_layout:
            kind.check_layout(self)
        if (values := prod(self.shape)) > MAX_VALUES:
            raise ValueError(f"a transient of {values:,} values is over the limit of {MAX_VALUES:,}")
        return self


class Options(_KindOptions, BaseOptions):
    """The goal and the analysis. The same transients and options always give the same verdicts."""

    goal: GoalName = "gap"
    """When to stop. If left out, it follows from the target that is given, and is otherwise `gap`."""

    if TYPE_CHECKING:  # A type checker cannot see the fields that are registered at run time.

        def __init__(self, **fields: Any) -> None: ...

    @model_validator(mode="before")
    @classmethod
    def _goal_from_target(cls, data: Any) -> Any:
        if isinstance(data, dict) and "goal" not in data:
            for goal, target in cls.target_names.items():
                if data.get(target) is not None:
                    return {**data, "goal": goal}
        return data

    @field_validator(*_TARGETS)
    @classmethod
    def _target_fits_goal(cls, value: Any, info: ValidationInfo) -> Any:
        goal = info.data.get("goal")
        wanted = cls.target_names.get(goal or "") == info.field_name
        if wanted and value is None:
            raise ValueError(f"the goal '{goal}' needs this value")
        if goal and not wanted and value is not None:
            raise ValueError(f"the goal '{goal}' does not use this value")
        return value


class Verdict(_KindResults, BaseVerdict):
    """The answer after one block."""

    if TYPE_CHECKING:  # A type checker cannot see the fields that are registered at run time.

        def __init__(self, **fields: Any) -> None: ...
