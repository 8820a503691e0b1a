"""A stop rule that is restored from its checkpoint goes on exactly as the one that was never interrupted."""

import json
import os
from zlib import crc32

import numpy as np
import pytest

from spinstop.processing import Acquisition, Options, StopRule
from spinstop.service.worker import checkpoint
from spinstop.service.worker.checkpoint import CheckpointError, dump_rule, load_rule
from spinstop.simulator.presets import preset, preset_names
from support.rigged import scans

ACQUISITION = Acquisition(shape=(128,), dwell_s=1e-3, spectrometer_mhz=2.0)


def assert_goes_on_alike(rule, blocks):
    restored = load_rule(dump_rule(rule))
    for block in blocks:
        assert restored.update(block) == rule.update(block)
    np.testing.assert_equal(restored.view(), rule.view())


@pytest.mark.parametrize("name", preset_names())
def test_every_preset(name):
    source, rule = preset(name).source(1), StopRule(preset(name).acquisition, Options(block_size=4))
    first, second = np.split(np.array([source(number) for number in range(2 * rule.block_size)]), 2)
    rule.update(first)
    assert_goes_on_alike(rule, [second])


def test_a_long_run_with_a_blank_and_a_change():
    rule, blocks = StopRule(ACQUISITION, Options(), blank=scans(32, seed=2)), np.split(scans(320, 1), 40)
    for block in blocks[:30]:
        rule.update(block)
    rule.change(Options(windows_hz=[(50, 200)], precision=0.001))
    assert_goes_on_alike(rule, blocks[30:])


def test_views_and_shared_objects_stay_shared():
    rule, whole = StopRule(ACQUISITION, Options()), np.asfortranarray(np.arange(12.0).reshape(3, 4))
    shared = [1]
    rule.extra = {"part": whole[::-1, 1], "whole": whole, "twice": (shared, shared), "rule": rule}
    restored = load_rule(dump_rule(rule))
    extra = restored.extra
    extra["whole"] += 100
    assert extra["part"].tolist() == [109, 105, 101] and extra["whole"].flags.f_contiguous
    assert extra["twice"][0] is extra["twice"][1] and extra["rule"] is restored


@pytest.mark.parametrize("value", [lambda: 0, os.getcwd, np.array([None]), iter([]), json.JSONDecoder()])
def test_what_could_not_be_restored_is_refused(value):
    rule = StopRule(ACQUISITION, Options())
    rule.extra = value
    with pytest.raises(CheckpointError):
        dump_rule(rule)


def written(node):
    text = json.dumps(node).encode()
    return checkpoint._HEAD.pack(checkpoint.fingerprint(), crc32(text), len(text)) + text


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: bytes(32) + data[32:], "another version"),
        (lambda data: data[:-1], "damaged"),
        (lambda data: b"", "cannot be used"),
        (lambda data: written(["named", "os", "getcwd"]), "no part of"),
        (lambda data: written(["named", "spinstop.processing.types", "np.load"]), "by its name"),
        (lambda data: written(["array", 0, 0, "O", [1], [8], True]), "array of O"),
    ],
)
def test_a_checkpoint_that_is_not_ours_is_not_read(spoil, cause):
    with pytest.raises(CheckpointError, match=cause):
        load_rule(spoil(dump_rule(StopRule(ACQUISITION, Options()))))
