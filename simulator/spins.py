"""Echo trains of coupled spins. The spin physics is that of `spinstop.processing.cpmg`."""

from spinstop.processing.cpmg.spins import basis, echo_train

__all__ = ["basis", "echo_train"]
