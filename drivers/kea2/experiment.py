"""Reads a lab's own Prospa experiment, to see whether its scan loop can pass scans on and be stopped."""

import re
from dataclasses import dataclass
from pathlib import Path

from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.kea2 import macro

_RELAY = re.compile(r"spinstop:relay\(\s*(?:\"([^\"$]*)\")?")
_PROGRAM = re.compile(r'\bpp_name\s*=\s*"([^"]*?)(?:\.p)?"')
# The call that sets `check` in the older loops, at the end of each pass.
_LATE_CHECK = "checkTimeAndAbort("


@dataclass(frozen=True)
class ExperimentMacro:
    """The file NAME.mac of an experiment."""

    name: str
    code: str
    """Its text, without the lines that are comments."""

    def problems(self, spool: Path) -> list[str]:
        """What must be mended before a run. The relay line must name this spool folder."""
        found = []
        if (program := _PROGRAM.search(self.code)) and program[1].lower() != self.name.lower():
            found.append(
                f"{self.name} would run the scan loop of {program[1]}, as its files were only renamed: copy "
                'the experiment with "New pulse program from existing file" (Ctrl+E) in the compiler'
            )
        if (relay := _RELAY.search(self.code)) is None:
            found.append(f"{self.name}.mac has no relay line")
        elif self.code.rfind(_LATE_CHECK) > relay.start():
            found.append(
                f"in {self.name}.mac, checkTimeAndAbort comes after the relay line and undoes its stop"
            )
        elif relay[1] and Path(relay[1].replace("\\\\", "\\")).resolve() != spool.resolve():
            found.append(f"the relay line in {self.name}.mac names another spool folder, {relay[1]}")
        return found

    def instructions(self, spool: Path) -> str:
        """Where the relay line goes in this generation of scan loop."""
        where = f"In the procedure execpp of {self.name}.mac, once `data` is read and any status tested"
        if _LATE_CHECK not in self.code:
            return f"{where}, put:\n\n    {macro.relay_line(spool)}"
        return (
            f"{where}, put:\n\n    rawScan = data\n\n"
            f"and directly after the call of checkTimeAndAbort:\n\n    {macro.relay_line(spool, 'rawScan')}"
        )


def read_experiment(folder: Path, name: str) -> ExperimentMacro:
    """Raises FormatError if the folder has no such experiment."""
    try:
        lines = (folder / f"{name}.mac").read_text("latin-1").splitlines()
    except OSError as error:
        raise FormatError(f"{name}.mac cannot be read in {folder}: {error.strerror}") from None
    return ExperimentMacro(name, "\n".join(line for line in lines if not line.lstrip().startswith("#")))


def find_experiment(folder: Path) -> ExperimentMacro | None:
    """The experiment whose folder this is, if any. Prospa names the folder and the macro alike."""
    name = folder.resolve().name
    return read_experiment(folder, name) if (folder / f"{name}.mac").is_file() else None
