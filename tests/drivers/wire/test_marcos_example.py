"""The MaRCoS example, against a model of that console's client with a CIC filter and one line."""

import importlib.util
import socket
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from spinstop.drivers.driver import InstrumentError
from spinstop.simulator.senders import spinstop_sender
from support.instruments import background, driver_for, order, read

LINE_MHZ, CLOCK_MHZ = 2.1512, 122.88


@pytest.fixture
def marcos(monkeypatch):
    """The example as a module. Its `spoil` may change what the server gives back."""
    monkeypatch.setitem(sys.modules, "spinstop_sender", spinstop_sender)
    path = Path(__file__).parents[3] / "docs" / "examples" / "marcos_console.py"
    spec = importlib.util.spec_from_file_location("marcos_console", path)
    monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    module.spoil = lambda samples: ({"rx0": samples}, {})

    def experiment(lo_freq, rx_t, **_):
        program = {}
        return SimpleNamespace(
            add_flodict=program.update,
            compile=lambda: None,
            server_command=lambda command: None,
            run=lambda: module.spoil(received(program, LINE_MHZ - lo_freq, round(rx_t * CLOCK_MHZ))),
        )

    with socket.create_server(("127.0.0.1", 0)) as server:
        config = {"ip_address": "127.0.0.1", "port": server.getsockname()[1], "fpga_clk_freq_MHz": CLOCK_MHZ}
        monkeypatch.setitem(sys.modules, "local_config", SimpleNamespace(**config))
        monkeypatch.setitem(sys.modules, "experiment", SimpleNamespace(Experiment=experiment))
        yield module


def received(program, offset_mhz, rate):
    """Each refocusing pulse mirrors the line's phase. The filter is six moving averages of one raw dwell."""
    assert all(values[-1] == 0 for _, values in program.values())
    (times_us, amplitudes), samples = program["tx0"], []
    middles_us = times_us.reshape(-1, 2).mean(axis=1)
    for opens_us, closes_us in program["rx0_en"][0].reshape(-1, 2):
        zero_us = middles_us[0]
        for pulse_us in middles_us[1:][middles_us[1:] < opens_us]:
            zero_us = 2 * pulse_us - zero_us
        since_us = opens_us - zero_us + np.arange(round((closes_us - opens_us) * CLOCK_MHZ)) / CLOCK_MHZ
        signal = np.sign(amplitudes[0].real) * np.exp(2j * np.pi * offset_mhz * since_us)
        for _ in range(6):
            total = np.cumsum(np.concatenate([np.zeros(rate), signal]))
            signal = (total[rate:] - total[:-rate]) / rate
        samples.append(signal[rate - 1 :: rate])
    return np.concatenate(samples)


def short(marcos):
    return marcos.Sequence(
        dwell_us=50, fid_points=32, echo_points=8, echoes=3, echo_spacing_s=0.004, repetition_s=0.05
    )


async def run(marcos, request, offset_hz=0.0):
    console = marcos.Console(short(marcos))
    sender = spinstop_sender.Sender(
        "tcp://127.0.0.1:0",
        lambda kind, parameters: console.sequence(kind, parameters).acquisition(),
        retune=console.retune,
        retune_range_hz=5000,
    )

    def serve(_):
        with suppress(RuntimeError), sender:
            console.serve(SimpleNamespace(runs=lambda: [next(sender.runs())]))

    with background(serve):
        async with driver_for(sender.address, retune_range_hz=5000) as driver:
            acquisition = await driver.start(request.model_copy(update={"carrier_offset_hz": offset_hz}))
            return acquisition, await read(driver)


@pytest.mark.parametrize(("kind", "offset_hz"), [("fid", 0), ("fid", 900), ("cpmg", 0), ("cpmg", 900)])
async def test_the_stated_times_are_those_of_the_samples(marcos, kind, offset_hz):
    """A line 1,200 Hz off has phase zero at the pulse and at each echo's top. A raw dwell would be 5°."""
    acquisition, transients = await run(marcos, order(most=2, kind=kind), offset_hz)
    first_s = acquisition.dead_time_s if kind == "fid" else -4 * acquisition.dwell_s
    truth = np.exp(2j * np.pi * 1200 * (first_s + acquisition.dwell_s * np.arange(acquisition.points)))
    assert len(transients) == 2
    assert np.abs(transients - truth).max() < 0.015


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda samples: ({"rx0": samples}, {"errors": ["RX FIFO full"]}), "RX FIFO full"),
        (lambda samples: ({"rx0": samples[1:]}, {}), "133 samples in place of 134"),
    ],
)
async def test_what_the_client_only_warns_of_fails_the_run(marcos, spoil, cause):
    marcos.spoil = spoil
    with pytest.raises(InstrumentError, match=cause):
        await run(marcos, order(most=2))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"amplitude_180": -0.41}, "MAX_AMPLITUDE"),
        ({"amplitude_90": float("nan")}, "MAX_AMPLITUDE"),
        ({"pulse_us": 301}, "MAX_PULSE_US"),
        ({"echo_spacing_s": 0.001}, "no room"),
        ({"echo_spacing_s": 0.002, "pulse_us": 250}, "MAX_TRAIN_DUTY"),
        ({"echoes": 10}, "MAX_DUTY"),
        ({"echoes": 20}, "shorter than the sequence"),
        ({"echoes": 2.5}, "whole number"),
    ],
)
def test_limits(marcos, changes, cause):
    replace(marcos.Sequence(), kind="cpmg").check()
    with pytest.raises(spinstop_sender.SettingError, match=cause):
        replace(short(marcos), kind="cpmg", **changes).check()
