"""What a Kea's parameters mean, what a remote start may set, and how the command reaches Prospa."""

import ctypes
import re
import struct
import sys
from contextlib import suppress
from pathlib import PureWindowsPath
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinstop.drivers.formats import FormatError
from spinstop.drivers.formats.prospa import parse_parameters, read_parameters
from spinstop.drivers.kea2 import macro
from spinstop.drivers.kea2.copydata import ProspaWindow
from spinstop.drivers.kea2.parameters import describe
from spinstop.drivers.kea2.remote import Remote
from spinstop.drivers.wire.messages import Configure
from spinstop.processing.types import SettingError

FID = {
    "b1Freq": 2.15,
    "90Amplitude": -18,
    "pulseLength": 100,
    "nrPnts": 64,
    "dwellTime": 200,
    "repTime": 20_000,
}
CPMG = {**FID, "180Amplitude": -12, "echoTime": 75_000, "nrEchoes": 128, "dummyEchoes": 0}
REMOTE = Remote(
    max_amplitude_db=-9,
    max_pulse_us=300,
    fid={"experiment": "1Pulse", "parameters": FID},
    cpmg={"experiment": "CPMG", "parameters": CPMG},
)


def test_real_parameters_of_the_old_macros(data):
    acquisition = describe(read_parameters(data / "prospa-cpmg-text" / "acqu.par"), 32_000, 4, None)
    assert (acquisition.kind, acquisition.shape, acquisition.repetition_s) == ("cpmg", (1000, 32), 8)
    assert (acquisition.dwell_s, acquisition.echo_spacing_s) == pytest.approx((0.5e-6, 68e-6))


@pytest.mark.parametrize(("points", "shape"), [(320, (10, 32)), (10, (10, 1)), (32, (32,))])
def test_keaexpert_names_dummy_echoes_and_summed_echoes(points, shape):
    text = 'b1Freq = "factory"\nb1FreqCh1 = 1.964d\nnrPnts = 32\ndwellTime = 2\nnrEchoes = 10\nechoTime = 500'
    acquisition = describe(parse_parameters(text + "\ndummyEchoes = 1\nieTime = 100"), points, 2, None)
    assert (acquisition.shape, acquisition.spectrometer_mhz, acquisition.phase_cycle) == (shape, 1.964, 2)
    if len(shape) == 2:
        assert (acquisition.echo_spacing_s, acquisition.repetition_s) == pytest.approx((1e-3, 0.110032))


@given(
    st.dictionaries(
        st.sampled_from([*CPMG, "ieTime", "b1FreqCh1"]), st.floats() | st.text(max_size=3), max_size=3
    )
)
def test_any_parameters_give_an_acquisition_or_a_format_error(changes):
    with suppress(FormatError):
        assert describe({**CPMG, **changes}, 64 * 128, 4, None).shape == (128, 64)


def test_a_launch_takes_either_name_and_gives_keaexperts():
    request = Configure(kind="cpmg", repetition_s=15, parameters={"b1FreqCh1": 2.1500015, "nrEchoes": 64})
    launch = REMOTE.launch(request)
    assert (launch.experiment, launch.acquisition.shape) == ("CPMG", (64, 64))
    expected = {"b1FreqCh1 = 2.1500015d", "180AmplitudeCh1 = -12", "repTime = 15000", "nrScans = 12"}
    assert expected <= set(launch.parameter_list(9))


_SHORT = {"nrPnts": 4, "dwellTime": 1, "nrEchoes": 1000}


@pytest.mark.parametrize(
    ("parameters", "field", "cause"),
    [
        ({'x");exec("calc': 1}, 'x");exec("calc', "cannot be set"),
        ({"nrScans": 4}, "nrScans", "cannot be set"),
        ({"b1Freq": 2, "b1FreqCh1": 2}, "b1FreqCh1", "same parameter"),
        ({"b1Freq": 2150}, "b1Freq", "from 1 to 400 MHz"),
        ({"rxGain": 30}, "rxGain", "steps of 3"),
        ({"nrEchoes": 2.5}, "nrEchoes", "whole number"),
        ({"nrEchoes": 4096}, "nrEchoes", "at most 131072"),
        ({"180Amplitude": -8}, "180Amplitude", "max_amplitude_db = -9"),
        ({"90AmplitudeCh1": -8}, "90Amplitude", "max_amplitude_db = -9"),
        ({"pulseLength": 301}, "pulseLength", "max_pulse_us"),
        ({"echoTime": 12_000}, "echoTime", "need 14130 us"),
        ({"dummyEchoes": 2}, "repTime", "takes 28806.4 ms"),
        ({**_SHORT, "echoTime": 400}, "echoTime", "0.25 is over the operator's limit, max_sequence_duty"),
        ({**_SHORT, "echoTime": 600, "dummyEchoes": 1, "repTime": 1500}, "repTime", "0.1334 is over"),
    ],
)
def test_limits(parameters, field, cause):
    with pytest.raises(SettingError, match=re.escape(cause)) as refusal:
        REMOTE.launch(Configure(kind="cpmg", parameters=parameters))
    assert refusal.value.field == f"parameters.{field}"


@given(
    st.dictionaries(
        st.sampled_from(REMOTE.names) | st.text(max_size=5),
        st.floats(-100, 1000) | st.integers(-20, 20).map(float),
        max_size=2,
    )
)
def test_only_names_and_numbers_within_the_limits_reach_prospa(parameters):
    with suppress(SettingError):
        lines = REMOTE.launch(Configure(kind="cpmg", parameters=parameters)).parameter_list(None)
        assert all(re.fullmatch(r'[A-Za-z0-9]+ = (-?[0-9.]+(e[-+][0-9]+)?d?|"yes")', line) for line in lines)
        sent = parse_parameters("\n".join(lines))
        assert max(sent["90AmplitudeCh1"], sent["180AmplitudeCh1"]) <= -9
        assert sent["pulseLengthCh1"] <= min(300, 0.2 * sent["echoTime"])


@pytest.mark.parametrize(
    ("fid", "cause"),
    [
        ({"experiment": "1Pulse", "parameters": {"b1Freq": 2.15}}, "needs nrPnts"),
        ({"experiment": "1Pulse", "parameters": {**FID, "90Amplitude": 0}}, "fid.parameters.90Amplitude"),
        ({"experiment": "exec()", "parameters": FID}, "pattern"),
        (None, "or both"),
    ],
)
def test_the_operators_own_table_is_checked(fid, cause):
    with pytest.raises(ValueError, match=cause):
        Remote(max_amplitude_db=-9, fid=fid)


def test_a_path_cannot_leave_its_string():
    assert macro.launch_command(PureWindowsPath(r"C:\new spool")) == r'spinstop:launch("C:\\new spool")'
    for path in ['C:\\a"b', "C:\\$x$", "C:\\Müller"]:
        with pytest.raises(ValueError, match="may hold only"):
            macro.launch_command(PureWindowsPath(path))


@pytest.mark.parametrize(
    ("window", "error", "cause"), [(77, 0, None), (None, 0, "not running"), (77, 5, "rights")]
)
def test_the_windows_message(monkeypatch, window, error, cause):
    """Real foreign calls, into functions that stand in for user32."""
    seen, pointer = [], ctypes.c_void_p

    def send(target, message, sender, address):
        tag, size, text = struct.unpack("NIP", ctypes.string_at(address, struct.calcsize("NIP")))
        seen.append((target, message, tag, ctypes.string_at(text, size)))
        return 0

    user32 = SimpleNamespace(
        FindWindowW=ctypes.CFUNCTYPE(pointer, ctypes.c_wchar_p, pointer)(
            lambda name, _: window if name == "MAIN_PROSPAWIN" else None
        ),
        SendMessageW=ctypes.CFUNCTYPE(ctypes.c_ssize_t, pointer, ctypes.c_uint, pointer, pointer)(send),
    )
    with pytest.raises(OSError, match="need Windows"):
        ProspaWindow()
    monkeypatch.setattr(ctypes, "WinDLL", lambda *_, **__: user32, raising=False)
    monkeypatch.setattr(ctypes, "set_last_error", lambda _: None, raising=False)
    monkeypatch.setattr(ctypes, "get_last_error", lambda: error, raising=False)
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        prospa = ProspaWindow()
    if cause:
        with pytest.raises(OSError, match=cause):
            prospa("go()")
    else:
        prospa("go()")
        assert seen == [(77, 0x4A, 1, b"go()\0")]
