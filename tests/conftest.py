import os
import signal
from pathlib import Path

# Before numpy loads, and inherited by every process that a test starts.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
# The seed of every simulated run that names none. support/seeded.py hands it to the daemons.
os.environ.setdefault("TEST_SEED", "1")
# Without cached bytecode, each of those processes would take half a second more to compile the package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A shell starts a background job with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real measurements."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SPINSTOP_DATA", default)).resolve()
    if not folder.is_dir():
        missing = pytest.fail if os.environ.get("CI") else pytest.skip
        missing(f"no real measurements in {folder}: set SPINSTOP_DATA")
    return folder
