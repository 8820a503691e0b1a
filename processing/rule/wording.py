"""Numbers and lists as they stand in a sentence."""


def duration(seconds: float) -> str:
    """A span of time in the unit that a person would choose."""
    for unit, size, below in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds / size < below:
            return f"{seconds / size:.2g} {unit}"
    days = seconds / 86400
    return f"{days:.2g} days" if days < 99 else f"{days:,.0f} days"
