"""A Kea2 in one process: the model of Prospa with spinstop.mac in it, the bridge and the driver."""

import asyncio
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import numpy as np

from spinstop.drivers.kea2.bridge import BridgeConfig, run_bridge
from spinstop.drivers.kea2.macro import relay_line
from support.instruments import driver_for, order, until
from support.prospa_macro import Aborted, Prospa, write_experiment

FID = {"b1Freq": 2.15, "90Amplitude": -18, "pulseLength": 100, "nrPnts": 32, "dwellTime": 100, "repTime": 20}
CPMG = {**FID, "180Amplitude": -12, "nrPnts": 8, "nrEchoes": 4, "echoTime": 2000, "dummyEchoes": 0}
REMOTE = {
    "max_amplitude_db": -9,
    "fid": {"experiment": "My1Pulse", "parameters": FID},
    "cpmg": {"experiment": "MyCPMG", "parameters": CPMG},
}
SIGNAL = np.arange(32, dtype=np.complex64) * (1 + 2j)

# The experiments' own defaults, with pulses far over the operator's limit.
_DEFAULTS = {
    "b1FreqCh1": 20,
    "90AmplitudeCh1": 0,
    "180AmplitudeCh1": 0,
    "pulseLengthCh1": 900,
    "nrScans": 8,
    "nrPnts": 32,
    "dwellTime": 100,
    "repTime": 20,
    "accumulate": '"no"',
    "usePhaseCycle": '"no"',
}
_ECHOES = {"nrEchoes": 4, "echoTime": 9000, "dummyEchoes": 1, "echoShift": 0, "flatFilter": '"no"'}


def expected(count):
    return [(number + 1) * SIGNAL for number in range(count)]


@asynccontextmanager
async def kea(folder, table=None, **settings):
    """`run` is the scan loop, whose scan n means (n + 1) * SIGNAL. `table` adds to the daemon's."""
    spool, prospa = folder / "spool", Prospa(folder)

    def run(changes=None, turns=(0, 1, 2, 3), line=None, **options):
        def scan_of(scan):
            return ((scan + 1) * SIGNAL).conj() / 1j ** turns[scan % len(turns)]

        parameters = {**FID, "nrScans": 50_000, **(changes or {})}
        with suppress(Aborted):
            return prospa.scan_loop(line or relay_line(spool), parameters, turns, scan_of, **options)

    async def press_run(request=None, **options):
        """Gives the acquisition to come, and the scan loop."""
        starting = asyncio.create_task(driver.start(request or order()))
        await until((spool / "offer.lst").exists)
        return starting, asyncio.create_task(asyncio.to_thread(run, **options))

    for name, more in (("My1Pulse", {}), ("MyCPMG", _ECHOES)):
        where = write_experiment(folder / "menu" / name, [relay_line(spool)])
        prospa.expert.experiments[name] = where, _DEFAULTS | more, set()
    prospa.expert.run = run
    config = BridgeConfig(spool=spool, listen="tcp://127.0.0.1:0", **settings)
    with run_bridge(config, prospa.send) as address:
        async with driver_for(address, "kea2", carrier_ppm=4.7, **(table or {})) as driver:
            yield SimpleNamespace(
                driver=driver, prospa=prospa, expert=prospa.expert, spool=spool, run=run, press_run=press_run
            )
