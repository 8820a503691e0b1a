"""Counts the scans that screening leaves out, and puts their causes into words."""

from collections import Counter, deque

from spinstop.processing.rule.findings import FailedCheck

FAILING_STREAK = 32
"""A run fails after so many unusable scans in a row. Four blocks let a passing disturbance go by."""

# Loud scans are normal on an unshielded scanner. They fail a check only when so many come in a row.
_NOTABLE_STREAK = 12

FAULTS = {
    "receiver_dead": ("scans held no noise", "Check the receiver, its preamplifier and their cables."),
    "receiver_stuck": (
        "scans repeated an earlier scan",
        "Check that the console is still acquiring, and that it sends each scan only once.",
    ),
    "receiver_level": (
        "scans were {} than those before",
        "Check the receiver's gain, the preamplifier and the transmitter, and look for new interference.",
    ),
    "scan_invalid": (
        "scans could not be used, the latest because {}",
        "Check the receiver and the console's script.",
    ),
    "scan_incomplete": ("scans were incomplete: {}", "Check the pulse program."),
}
"""For each code, what the scans were like and what to do at the instrument."""


class Rejections:
    """The unusable scans of one run, by the code of their fault."""

    def __init__(self) -> None:
        self.count = 0
        self._streak: deque[str] = deque(maxlen=FAILING_STREAK)
        self._counts: Counter[str] = Counter()
        self._details: dict[str, str] = {}
        self._lasting: list[str] = []

    def add(self, code: str, detail: str = "", is_lasting: bool = False) -> None:
        """Counts one scan. `detail` completes the fault's description."""
        self.count += 1
        self._counts[code] += 1
        self._streak.append(code)
        is_lasting |= code != "receiver_level" or self._streak.count(code) >= _NOTABLE_STREAK
        if is_lasting and code not in self._lasting:
            self._lasting.append(code)
        if detail and (is_lasting or code not in self._lasting):
            self._details[code] = detail

    def end_streak(self) -> None:
        """Notes that a sound scan has come."""
        self._streak.clear()

    def failed(self) -> list[FailedCheck]:
        """A check for each fault that lasted."""
        return [
            FailedCheck(
                code,
                f"{self._counts[code]:,} of the {self._described(code)}",
                f"They are left out of the average. {FAULTS[code][1]}",
            )
            for code in self._lasting
        ]

    def failure(self, streak: int) -> str | None:
        """Why the run must end, if the latest `streak` scans were all unusable."""
        if len(self._streak) < streak:
            return None
        code = Counter(self._streak).most_common(1)[0][0]
        return f"The last {streak:,} {self._described(code)}. {FAULTS[code][1]}"

    def _described(self, code: str) -> str:
        return FAULTS[code][0].format(self._details.get(code, "louder or quieter"))
