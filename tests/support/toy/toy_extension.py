"""A goal and a kind as another package adds them. With this folder on the path, it is installed."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.findings import Detection, Findings
from spinstop.processing.rule.goal import Goal, Progress
from spinstop.processing.rule.kind import Kind
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.rule.presentation import Answer, Column, CurvePlot, Presentation, ResultTable
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import Model


def _judge(run, target):
    return Progress(run.transients >= 10 * target, f"{run.transients // 10} of {target} tens are in")


GOAL = Goal(
    "tens", "Enough tens are in", _judge, "tens_wanted", Annotated[int, Field(ge=1, le=99)], "How many tens."
)


class NutationAcquisition(BaseAcquisition):
    pulse_step_s: float | None = None


class NutationOptions(BaseOptions):
    coil: Literal["solenoid", "saddle"] = "solenoid"
    """The coil that is in the probe."""


class Step(Model):
    pulse_s: float
    height: float


class NutationResults(Results):
    right_angle_s: float | None = None
    right_angle_s_se: float | None = None
    steps: tuple[Step, ...] = ()


class NutationEstimator:
    def __init__(self, acquisition):
        self._step_s = acquisition.pulse_step_s
        self._pulses_s = self._step_s * np.arange(1, acquisition.shape[0] + 1)
        self._sum, self._count = 0, 0

    def configure(self, options, bands):
        pass

    def add(self, scans):
        self._sum, self._count = self._sum + scans[..., 0].real.sum(axis=0), self._count + len(scans)

    def estimate(self, budget):
        heights = self._sum / self._count
        steps = [Step(pulse_s=s, height=h) for s, h in zip(self._pulses_s, heights, strict=True)]
        best = {"right_angle_s": self._pulses_s[heights.argmax()], "right_angle_s_se": self._step_s / 2}
        return Findings(NutationResults(steps=steps, **best), [Detection(name="a nutation")])

    def view(self):
        return {"pulse_s": self._pulses_s, "height": self._sum / self._count}


KIND = Kind(
    "nutation",
    "nutation",
    ("pulses", "points"),
    "toy_extension:NutationEstimator",
    NutationAcquisition,
    NutationOptions,
    NutationResults,
    Presentation(
        answers=(Answer("90° pulse", "right_angle_s", "s"),),
        tables=(
            ResultTable(
                "Steps", "steps", (Column("Pulse", "pulse_s", "ms", 1e3), Column("Height", "height"))
            ),
        ),
        plots=(CurvePlot("nutation", "Nutation curve", "pulse_s", "Pulse (s)", "Height", "height"),),
    ),
)
