from dataclasses import replace

import numpy as np
import pytest

from spinstop.processing import Options, StopRule
from spinstop.processing.cpmg.composition import abv_percent
from spinstop.simulator.cpmg import SAMPLES
from support import bottle


def run(name, seed, **options):
    sample = SAMPLES[name]
    rule, source = StopRule(sample.acquisition, Options(**options)), sample.source(seed)
    for start in range(0, 224, 16):
        verdict = rule.update(np.array([source(start + i) for i in range(16)]))
        if verdict.stop:
            break
    return verdict


@pytest.mark.parametrize("seed", range(3))
def test_whisky_is_known_to_two_percent_in_80_to_200_transients(seed):
    """Known couplings and pulses would take 40 to 100. Doubting them may cost twice that."""
    verdict = run("whisky", seed, compounds=["ethanol"], precision=0.02)
    (ethanol,) = verdict.compounds
    assert verdict.stop and 80 <= verdict.transients <= 200
    assert ethanol.abv_percent == pytest.approx(40, abs=3.5 * ethanol.abv_percent_se)


@pytest.mark.parametrize("name", ["wine", "ethanol", "2-propanol", "1,2-propanediol", "mixture", "water"])
def test_each_preset_holds_what_it_says(name):
    sample = SAMPLES[name]
    transients = np.array(list(map(sample.source(0), range(128))))
    verdict = StopRule(sample.acquisition, Options()).analyse([transients])
    assert [c.name for c in verdict.compounds] == [solute.compound for solute in sample.solutes]
    for found, solute in zip(verdict.compounds, sample.solutes, strict=True):
        assert found.mole_fraction == pytest.approx(solute.mole_fraction, abs=3.5 * found.mole_fraction_se)
    assert verdict.t2_s == pytest.approx(sample.singlet_t2_s, rel=0.03)


def test_the_drinks_have_their_labelled_strength():
    strengths = [
        abv_percent(SAMPLES[name].solutes[0].mole_fraction) for name in ("whisky", "wine", "ethanol")
    ]
    assert strengths == pytest.approx([40, 14, 10], abs=0.03)


def test_whole_echoes_match_the_stepped_simulator():
    acq = bottle.acquisition(echoes=16).model_copy(update={"carrier_ppm": 4.7})
    sample = replace(SAMPLES["ethanol"], acquisition=acq, width_hz=0)
    t, x = 0.016 + 0.075 * np.arange(16)[:, None], 0.033
    stepped = 5 * x * bottle.ideal("ethanol", acq) * np.exp(-t / 1.8) + (2 - x) * np.exp(-t / 2)
    assert sample.echoes == pytest.approx(stepped / (2 + 4 * x), abs=1e-4)


def test_a_transient_depends_only_on_seed_and_number():
    source = SAMPLES["wine"].source
    assert np.array_equal(source(1)(5), source(1)(5))
    assert not np.allclose(source(1)(5), source(2)(5))
