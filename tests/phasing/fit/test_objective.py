from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rltphase.base.errors import InputError
from rltphase.crystal.symmetry import find_space_group
from rltphase.phasing.fit.blur import BlurGrid, fringe_period_mrad
from rltphase.phasing.fit.instrument import Instrument
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.objective import Objective, misfit
from rltphase.phasing.fit.observations import Observations
from tests.phasing.samples import (
    CELL,
    DISCS,
    FACTORS,
    GEOMETRY,
    THICKNESS_NM,
    TILTS,
    absorbing,
    dataset_of,
    fractions,
    rough_start,
)

FEW = TILTS[::20]
EXACT = 1e-10
EFFECTS = {
    "disc_scale": np.linspace(0.7, 1.4, len(DISCS)),
    "tilt_scale": True,
    "background": np.linspace(-1e-3, 2e-3, len(DISCS)),
    "halo": np.array([0.01, 2.2]),
    "absorption": 0.07,
    "thickness_spread": 0.3,
    "blur_mrad": 0.8,
    "bend_mrad": np.array([1.5, -0.7]),
    "tilt_correction": np.array([[0.01, -0.02, 0.5], [0.015, 0.0, -0.3]]),
    "outliers": 0.004,
}


def gappy_dataset():
    intensity = fractions(FEW)
    intensity[::3, 2] = intensity[5] = np.nan
    return replace(dataset_of(intensity, tilts=FEW), sigma=0.01 * np.sqrt(intensity) + 0.02 * intensity)


def assert_gradient_matches_differences(objective):
    x = objective.start
    _, gradient = objective(x)
    for name, block in objective.parameters.blocks.items():
        step = np.zeros_like(x)
        step[block] = 1e-7 * np.random.default_rng(0).normal(size=step[block].shape)
        difference = (objective.loss(x + step) - objective.loss(x - step)) / 2
        assert gradient @ step == pytest.approx(difference, rel=2e-3), name


@pytest.mark.parametrize("names", [(), *((name,) for name in EFFECTS), tuple(EFFECTS)], ids="+".join)
def test_the_gradient_matches_finite_differences(names):
    fit = rough_start().with_instrument(**{name: EFFECTS[name] for name in names})
    assert_gradient_matches_differences(Objective(gappy_dataset(), fit, accuracy=EXACT))


def test_the_gradient_holds_with_a_space_group_free_absorption_and_further_beams():
    fit = Fit(absorbing(0.1), 15.0, reach=1.3)
    objective = Objective(gappy_dataset(), fit, find_space_group("P 1 1 2", CELL), EXACT)
    assert "u_absorptive" in objective.parameters.blocks
    assert_gradient_matches_differences(objective)


@pytest.mark.parametrize("hold", ["thickness", "u"])
def test_the_gradient_holds_when_a_block_is_held(hold):
    assert_gradient_matches_differences(Objective(gappy_dataset(), rough_start(), accuracy=EXACT, hold=(hold,)))


def test_the_sampled_gauss_newton_matrix_converges_to_the_one_from_differences():
    objective = Objective(
        gappy_dataset(), rough_start().with_instrument(tilt_scale=True, halo=EFFECTS["halo"]), None, EXACT
    )
    x = objective.start
    jacobian = np.column_stack(
        [
            (objective.read(x + h).residual - objective.read(x - h).residual).ravel() / 2e-7
            for h in 1e-7 * np.eye(len(x))
        ]
    )
    exact = jacobian.T @ jacobian / objective.observations.count
    sampled = objective.gauss_newton(x, 150, np.random.default_rng(0))
    size = np.sqrt(exact.diagonal())
    assert abs((sampled - exact) / np.outer(size, size)).max() < 0.2


def predicted(**effects):
    fit = Fit(FACTORS, THICKNESS_NM, Instrument(scale=1.0, **effects))
    objective = Objective(dataset_of(fractions(FEW), tilts=FEW), fit, accuracy=EXACT)
    return objective.read(objective.start).predicted


def test_predictions_match_the_eigenvalue_reference():
    np.testing.assert_allclose(predicted(), fractions(FEW), atol=1e-8)
    np.testing.assert_allclose(predicted(absorption=0.1), fractions(FEW, factors=absorbing(0.1)), atol=1e-8)
    correction = np.array([[0, -0.03, 2], [0.03, 0, 0]])
    turned = FEW @ np.array([[1, 0.03], [-0.03, 1]]) + [2, 0]
    np.testing.assert_allclose(predicted(tilt_correction=correction), fractions(turned), atol=1e-8)


def test_a_wedge_and_a_bend_match_fine_quadratures():
    even = np.linspace(-1, 1, 121)[1::2]
    wedge = np.mean([fractions(FEW, THICKNESS_NM * (1 + 0.5 * x)) for x in even], axis=0)
    bent = np.mean([fractions(FEW + x * np.array([3, 1])) for x in even], axis=0)
    for found, expected in [(predicted(thickness_spread=0.5), wedge), (predicted(bend_mrad=np.array([3, 1])), bent)]:
        assert abs(found - expected).max() < 0.05 * abs(fractions(FEW) - expected).max()


def test_the_halo_falls_as_a_power_of_the_distance():
    g = GEOMETRY.g(DISCS)
    distance = np.linalg.norm(g[:, None] - g, axis=-1) + np.diag(np.full(len(g), np.inf))
    expected = fractions(FEW) @ (np.eye(len(g)) + 0.02 * (distance.min() / distance) ** 3)
    np.testing.assert_allclose(predicted(halo=np.array([0.02, 3])), expected, atol=1e-8)


@given(st.floats(0.05, 5), st.floats(0, 1.5), st.floats(0, np.pi))
def test_the_blur_damps_a_wave_as_a_gaussian_does(blur_mrad, frequency, angle):
    wavevector = frequency / blur_mrad * np.array([np.cos(angle), np.sin(angle)])
    grid = BlurGrid(dataset_of(fractions(FEW), tilts=FEW), blur_mrad, THICKNESS_NM)
    blurred = grid.matrices(blur_mrad)[0] @ np.cos(grid.nodes @ wavevector)
    np.testing.assert_allclose(blurred, np.exp(-(frequency**2) / 2) * np.cos(FEW @ wavevector), atol=0.15)


@given(st.floats(0.7, 1.3), st.floats(0.5, 1), st.floats(0, np.pi))
def test_fringes_as_fine_as_the_blur_do_not_pass_its_grid_undamped(periods, frequency, angle):
    data = dataset_of(fractions(FEW), tilts=FEW)
    period = fringe_period_mrad(data, 200)
    grid = BlurGrid(data, periods * period, 200)
    for direction in ([1, 0], [np.cos(angle), np.sin(angle)]):
        fringes = np.cos(grid.nodes @ direction * 2 * np.pi * frequency / period)
        assert abs(grid.matrices(periods * period)[0] @ fringes).max() < 0.7


@given(st.floats(-12, 12))
def test_the_loss_does_not_depend_on_the_unit(exponent):
    losses = [misfit(dataset_of(unit * fractions(FEW), tilts=FEW), rough_start()) for unit in (1, 10**exponent)]
    assert losses[1] == pytest.approx(losses[0], rel=1e-6)


def test_the_sigma_of_counts_gives_the_weights_of_counts():
    counts = dataset_of(fractions(), dose=1e4)
    plain, weighted = Observations.of(counts), Observations.of(replace(counts, sigma=np.sqrt(counts.intensity)))
    np.testing.assert_allclose(weighted.weight, plain.weight, rtol=0.02)


def test_a_point_with_a_large_sigma_counts_for_little():
    clean = fractions()
    spoilt, sigma = clean.copy(), 0.01 * np.sqrt(clean)
    spoilt[::9, 3], sigma[::9, 3] = 5.0, 1e4
    fit = Fit(FACTORS, THICKNESS_NM, Instrument(scale=1.0))
    assert misfit(replace(dataset_of(spoilt), sigma=sigma), fit) < 1e-5 * misfit(dataset_of(spoilt), fit)


def test_the_expected_noise_is_the_loss_of_the_truth():
    counts = dataset_of(fractions(), dose=3e3)
    loss = misfit(counts, Fit(FACTORS, THICKNESS_NM, Instrument(scale=3e3)))
    assert loss == pytest.approx(Observations.of(counts).noise, rel=0.1)


def test_dark_data_are_refused():
    with pytest.raises(InputError, match="nothing to fit"):
        misfit(dataset_of(0 * fractions()), rough_start())


def test_the_gradient_matches_differences_without_the_direct_beam():
    dataset = replace(dataset_of(fractions(FEW), tilts=FEW), hkl=DISCS[1:], intensity=fractions(FEW)[:, 1:])
    objective = Objective(dataset, rough_start(), accuracy=EXACT)
    objective.start[objective.parameters.blocks["scale"]] += 0.3
    assert_gradient_matches_differences(objective)
