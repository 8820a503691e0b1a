"""Numbers and lists as they stand in a sentence."""

from collections.abc import Sequence


def duration(seconds: float) -> str:
    """A span of time in the unit that a person would choose."""
    for unit, size, below in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds / size < below:
            return f"{seconds / size:.2g} {unit}"
    days = seconds / 86400
    return f"{days:.2g} days" if days < 99 else f"{days:,.0f} days"


def listed(names: Sequence[str], word: str = "and") -> str:
    """Names as a sentence lists them, with `word` before the last."""
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} {word} {names[-1]}"


def counted(count: int, noun: str) -> str:
    """A number with its noun: "no line", "1 line" or "2 lines"."""
    return {0: f"no {noun}", 1: f"1 {noun}"}.get(count, f"{count:,} {noun}s")


def percent(share: float) -> str:
    """A share as a percentage, to three figures."""
    return f"{100 * share:.3g} %" if share < 9 else "over 900 %"


def capitalised(clause: str) -> str:
    """The clause with its first letter in upper case, and the rest as it is."""
    return clause[:1].upper() + clause[1:]


def uncapitalised(title: str) -> str:
    """The title with its first letter in lower case, so that it can go on within a sentence."""
    return title[:1].lower() + title[1:]
