"""Rewrites any recording as a transient file, in a process of its own.

The daemon reads uploads in this way. A large or malformed file then cannot take the memory or the time of the
process that is acquiring.
"""

import asyncio
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from spinstop.drivers.formats import FormatError, Hints, Recording, npz, read_recording

_TIMEOUT_S = 300
_CHUNK_TRANSIENTS = 16


async def read_apart(path: Path, hints: Hints, scratch: Path) -> Recording:
    """As `read_recording`, but no `FormatError` names the path. The result may map the file `scratch`."""
    orders = {"path": str(path), "hints": hints.model_dump_json(exclude_unset=True), "target": str(scratch)}
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as child:
        try:
            output, _ = await asyncio.to_thread(child.communicate, json.dumps(orders).encode(), _TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise FormatError(f"it could not be read within {_TIMEOUT_S} s") from None
        finally:
            child.kill()
    if child.returncode:
        raise FormatError(f"its reader failed with status {child.returncode}")
    answer = json.loads(output.splitlines()[-1])
    if "fault" in answer:
        raise FormatError(answer["fault"].replace(f"{path}: ", "").replace(str(path.parent), ""))
    return replace(await asyncio.to_thread(read_recording, scratch), notes=tuple(answer["notes"]))


def _convert(path: str, hints: str, target: str) -> dict[str, object]:
    try:
        recording = read_recording(path, Hints.model_validate_json(hints))
        if not recording.has_field:
            raise FormatError("it gives no spectrometer frequency: add spectrometer_mhz")
        scans = recording.transients
        chunks = (
            scans[first : first + _CHUNK_TRANSIENTS] for first in range(0, len(scans), _CHUNK_TRANSIENTS)
        )
        references = {role: (len(each), [each]) for role, each in recording.references.items()}
        for role, each in recording.references.items():
            if not len(each) or any(map(recording.acquisition.fault, each)):
                raise FormatError(f"its {role} is damaged")
        texts = {"settings": json.dumps(recording.options), "changes": json.dumps(recording.changes)}
        with open(target, "wb") as file:
            file.writelines(npz.encode(recording.acquisition, len(scans), chunks, references, **texts))
    except (FormatError, OSError) as error:
        return {"fault": getattr(error, "strerror", None) or str(error)}
    return {"notes": recording.notes}


if __name__ == "__main__":
    print(json.dumps(_convert(**json.load(sys.stdin))))
