"""Faults of real magnets and receivers, which any simulated sample can be given."""

from spinstop.simulator.faults.fault import Fault
from spinstop.simulator.faults.receiver import DeadReceiver, GainStep, Offset, Ringing, StuckReceiver
from spinstop.simulator.faults.signal import FallingSignal, FastDrift, RandomPhase, UnappliedCycle

__all__ = [
    "DeadReceiver",
    "FallingSignal",
    "FastDrift",
    "Fault",
    "GainStep",
    "Offset",
    "RandomPhase",
    "Ringing",
    "StuckReceiver",
    "UnappliedCycle",
]
