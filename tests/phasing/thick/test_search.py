import pickle
from dataclasses import replace

import numpy as np
import pytest

from rltphase.base.budget import Budget
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.symmetry import FactorBasis, find_space_group
from rltphase.phasing.estimate.kinematic import fit_kinematic
from rltphase.phasing.refinement.fit import Fit
from rltphase.phasing.refinement.instrument import Instrument
from rltphase.phasing.refinement.proposals import Phaser
from rltphase.phasing.thick.descent import Outcome
from rltphase.phasing.thick.search import search_thick
from rltphase.phasing.thick.settings import ThickSettings
from tests.phasing.thick.crystals import GEOMETRY, TRUTH, correlation, rocking_curves


@pytest.fixture
def few_random_moves(monkeypatch):
    """They are most of the time on so small a crystal, and only the thinnest needs them."""
    monkeypatch.setattr("rltphase.phasing.thick.proposer.RANDOM_MOVE_COUNTS", (3, 3))


def search(data, group=None, settings=None, **keywords):
    return search_thick(data, fit_kinematic(data), group, settings or ThickSettings(), **keywords)


def test_a_thin_sample_leaves_the_false_minimum_that_its_starts_share():
    found = search(rocking_curves(3))
    assert correlation(found.candidates[0].factors) > 0.998


@pytest.mark.usefixtures("few_random_moves")
@pytest.mark.parametrize("thickness_nm", [20, 70])
def test_factors_and_thickness_are_found_from_intensities_alone(thickness_nm):
    found = search(rocking_curves(thickness_nm))
    assert correlation(found.candidates[0].factors) > 0.998
    assert found.candidates[0].thickness_nm == pytest.approx(thickness_nm, rel=0.01)
    assert found.agreeing >= 3
    assert found.settled


@pytest.mark.usefixtures("few_random_moves")
def test_a_potential_without_peaks_is_found_too():
    hollow = TRUTH.twin()
    assert correlation(search(rocking_curves(20, hollow)).candidates[0].factors, hollow) > 0.998


@pytest.mark.usefixtures("few_random_moves")
def test_counts_with_gaps_and_no_direct_beam_are_solved():
    data, rng = rocking_curves(20), np.random.default_rng(0)
    counts = np.where(rng.random(data.intensity.shape) < 0.2, np.nan, rng.poisson(1e5 * data.intensity))
    counts[:10] = counts[:, 7] = np.nan
    found = search(replace(data, hkl=data.hkl[1:], intensity=counts[:, 1:]))
    assert correlation(found.candidates[0].factors) > 0.995


@pytest.mark.usefixtures("few_random_moves")
def test_a_space_group_is_obeyed():
    group = find_space_group("P -1", GEOMETRY.cell)
    centric = StructureFactors(TRUTH.hkl, TRUTH.u.real + 0j)
    factors = search(rocking_curves(20, centric), group).candidates[0].factors
    basis = FactorBasis.of(TRUTH.hkl, group)
    assert not factors.at(basis.hkl).imag.any()
    assert correlation(factors, centric) > 0.998


@pytest.mark.usefixtures("few_random_moves")
def test_the_answer_depends_on_the_seed_but_not_on_where_jobs_run():
    def elsewhere(function, jobs):
        return [pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(job))))) for job in jobs[::-1]][::-1]

    data, settings = rocking_curves(20), ThickSettings(max_starts=2)
    here, there, other = (
        search(data, None, settings, **keywords).candidates[0].factors.u
        for keywords in ({"seed": 1}, {"seed": 1, "map": elsewhere}, {"seed": 2})
    )
    assert np.array_equal(here, there)
    assert not np.array_equal(here, other)


def test_an_exhausted_budget_still_gives_a_fit_but_no_assurance():
    budget = Budget()
    budget.interrupt()
    found = search(rocking_curves(20), budget=budget)
    assert np.isfinite(found.candidates[0].loss)
    assert not found.settled
    assert found.descents <= 4


def test_data_without_bragg_lines_get_one_round():
    data = rocking_curves(20)
    found = search(replace(data, intensity=np.random.default_rng(0).permutation(data.intensity)))
    assert found.starts == found.descents == 4


def test_data_without_bragg_lines_are_not_searched_at_a_thickness_read_from_noise():
    data = rocking_curves(20)
    data = replace(data, intensity=np.random.default_rng(0).permutation(data.intensity))
    found = search_thick(data, replace(fit_kinematic(data), thickness_nm=400.0), None, ThickSettings())
    assert found.candidates[0].thickness_nm < 40


@pytest.mark.usefixtures("few_random_moves")
@pytest.mark.parametrize(("background", "starts"), [(None, 24), (np.zeros(1), 16)])
def test_minima_that_tie_end_the_search_only_under_a_background(background, starts, monkeypatch):
    monkeypatch.setattr("rltphase.phasing.thick.wedge.MOST_WORK", 0)
    data, rng = rocking_curves(20), np.random.default_rng(0)
    phaser = Phaser(data, rng)

    def to_equal_minima(function, jobs):
        fits = [Fit(phaser.start("random", TRUTH), 20, Instrument(background=background), loss=1.0) for _ in jobs]
        return [Outcome(fit, None) for fit in fits]

    assert search(data, None, ThickSettings(max_starts=24), map=to_equal_minima).starts == starts
