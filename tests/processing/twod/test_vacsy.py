import numpy as np
import pytest

from spinstop.processing import SettingError
from spinstop.processing.twod.tensors import powder_decay
from spinstop.processing.twod.vacsy import SliceGrid, SliceInterpolator
from support.hankel import difference, noise
from support.planes import TENSORS_HZ, analysed, crystallites, depth, passes, powder, spinning

FACTS = spinning()
FIGURE_5 = powder(FACTS)


def principal(verdict):
    return np.array([site.principal_hz for site in verdict.sites])


@pytest.mark.parametrize("asymmetry", [0, 0.4, 1])
def test_the_powder_decay_is_the_mean_over_crystallites(asymmetry):
    shifts, weights = crystallites(-0.3 * np.array([-(1 + asymmetry) / 2, (asymmetry - 1) / 2, 1]), 48)
    steps = np.arange(-100.0, 101)
    assert (
        difference(powder_decay(-0.3, asymmetry, steps), np.exp(1j * np.outer(steps, shifts)) @ weights)
        < 1e-6
    )


def test_one_crystallite_lands_on_the_grid():
    facts = spinning(31, 64, dead_time_s=3e-4)
    grid, times = SliceGrid(facts, None), 3e-4 + 2e-4 * np.arange(64)
    slicer, scaling = SliceInterpolator(grid), np.linspace(-0.5, 0.5, 31)
    slices = slicer(np.exp(2j * np.pi * (700 + 300 * scaling[:, None]) * times))
    tau = grid.steps[:, None] * grid.step_s
    measured = np.abs(tau) <= 0.5 * times + 1e-12
    assert difference(slices, np.exp(2j * np.pi * (700 * times + 300 * tau)) * measured) < 1e-3
    fids, weights = noise(facts.shape), noise(slices.shape, 1)
    assert np.sum(slicer.back(weights) * fids) == pytest.approx(np.sum(weights * slicer(fids)))


@pytest.mark.parametrize("form", ["shared", "rows"])
def test_figure_5_loses_its_artefacts(form):
    verdict, view = analysed(FACTS, FIGURE_5, form=form)
    view = view()
    assert depth(view["plain"]) > max(0.05, 10 * depth(view["spectrum"]))
    np.testing.assert_allclose(principal(verdict), TENSORS_HZ, atol=5)
    assert [(site.amplitude, site.width_hz) for site in verdict.sites] == [
        pytest.approx((1, 80), rel=0.01)
    ] * 3

    # Each cut and the anisotropic projection are compared by their running integrals.
    edges_hz = view["f1_hz"] + np.diff(view["f1_hz"])[0] / 2
    shares = []
    for tensor_hz, pattern in zip(TENSORS_HZ, view["powder"], strict=True):
        shifts, weights = crystallites(tensor_hz - np.mean(tensor_hz), 60)
        shares.append((shifts < edges_hz[:, None]) @ weights)
        cut = view["spectrum"][:, np.abs(view["f2_hz"] - np.mean(tensor_hz)).argmin()]
        for found in (cut, pattern):
            assert np.abs(np.cumsum(found) / found.sum() - shares[-1]).max() < 0.16
    anisotropic = view["f1_projection"]
    assert np.abs(np.cumsum(anisotropic) / anisotropic.sum() - np.mean(shares, axis=0)).max() < 0.06
    isotropic = sum(1 / (1 + ((view["f2_hz"] - np.mean(each)) / 40) ** 2) for each in TENSORS_HZ)
    assert difference(view["f2_projection"] / view["f2_projection"].max(), isotropic / isotropic.max()) < 0.02
    assert difference(view["powder"], view["powder_fit"]) < 0.01


def test_the_fourier_form_predicts_nothing():
    view = analysed(FACTS, FIGURE_5, form="fourier")[1]()
    assert np.array_equal(view["spectrum"], view["plain"])
    assert np.ptp(view["f1_projection"]) < 0.01 * view["f1_projection"].mean()


@pytest.mark.parametrize(
    "facts",
    [
        spinning(32),
        spinning(scaling=np.linspace(1, -0.5, 40)),
        spinning(scaling=np.random.default_rng(0).permutation(np.sin(np.linspace(-1, 1, 31)) / 1.7)),
        spinning(dead_time_s=5e-4),
    ],
    ids=["no row at the magic angle", "from 0° to 90°", "uneven and shuffled", "dead time"],
)
def test_tensors_hold_with(facts):
    verdict, _ = analysed(facts, powder(facts))
    np.testing.assert_allclose(principal(verdict), TENSORS_HZ, atol=10)
    assert [site.amplitude for site in verdict.sites] == pytest.approx([1, 1, 1], abs=0.02)


def test_close_sites_with_small_or_no_anisotropy():
    tensors_hz = [(-800, -800, -800), (100, 200, 450), (300, 380, 400)]
    verdict, _ = analysed(FACTS, passes(powder(FACTS, tensors_hz, 40), 0.01))
    np.testing.assert_allclose(principal(verdict), tensors_hz, atol=15)


def test_narrow_lines_on_coarse_angles_get_a_warning_and_no_false_minimum():
    facts = spinning(31, 256)
    verdict, _ = analysed(facts, powder(facts, width_hz=20))
    assert "coarse_angles" in verdict.failed_checks
    np.testing.assert_allclose(principal(verdict), TENSORS_HZ, atol=15)


def test_anisotropies_and_amplitudes_scatter_as_their_errors_say():
    pulls = []
    for seed in range(12):
        sites = analysed(FACTS, passes(FIGURE_5, 0.15, seed=seed))[0].sites
        pulls += [
            ((site.anisotropy_hz - truth) / site.anisotropy_hz_se, (site.amplitude - 1) / site.amplitude_se)
            for site, truth in zip(sites, (2500 / 3, -2000 / 3, 1100), strict=True)
        ]
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == pytest.approx([1, 1], abs=0.4)


@pytest.mark.parametrize(
    ("facts", "options", "message"),
    [
        (spinning(4), {}, "4 angles are too few"),
        (spinning(scaling=np.linspace(0.1, 1, 9)), {}, "both sides of the magic angle"),
        (spinning(scaling=np.array([-0.5, -0.2, 0, 0, 0.5])), {}, "two rows have the same angle"),
        (FACTS, {"t1_points": 200}, "128 points allow at most 128 slices"),
        (FACTS, {"t1_rank": 2}, "does not apply to VACSY"),
    ],
)
def test_impossible_settings_are_named(facts, options, message):
    with pytest.raises(SettingError, match=message):
        analysed(facts, np.ones(facts.shape, complex), **options)
