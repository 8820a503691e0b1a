"""The settings of an instrument whose blocks arrive in a folder."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from spinstop.drivers.formats import Hints


class FolderConfig(Hints):
    """It also takes all the hints of the file readers, such as `dwell_s` and `conjugate`."""

    path: Path
    """The folder that is watched. spinstop must be allowed to write in it."""
    pattern: str = "*"
    """Only data files whose path below the folder matches this, such as `run*/fid`, are looked at."""
    settle_s: float = Field(default=0.3, ge=0.01, le=3600)
    """A file is read once it has not changed for so long."""
    idle_s: float | None = Field(default=None, gt=0)
    """The run ends when no further block has come for so long."""
    include_existing: bool = False
    """Blocks that are in the folder before the run starts belong to it."""
    cumulative: bool = False
    """Each new file is a copy of one growing sum, and not a block of its own."""
    scans_per_file: int | None = Field(default=None, ge=1, le=1 << 24)
    """The scans in each transient of a file, in place of what the file says."""
    stored: Literal["sum", "mean"] | None = None
    """What the files hold of their scans, in place of what their format says."""
