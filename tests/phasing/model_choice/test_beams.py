import pytest

from rltphase.crystal.lattice import ZoneLattice
from rltphase.data.dataset import Dataset
from rltphase.phasing.fit.model import Fit
from rltphase.phasing.fit.parameters import beams_of
from rltphase.phasing.model_choice.beams import MOST_BEAMS, best_shell, next_reach
from rltphase.slab.bloch import bloch_intensities
from tests.phasing.samples import DISCS, GEOMETRY, STRUCTURE, TILTS, dataset_of


def discs(count):
    hkl = ZoneLattice.of_zone(GEOMETRY).within(2.0)[:count]
    return Dataset(GEOMETRY, hkl, TILTS[:2], [[1.0] * count] * 2)


@pytest.mark.parametrize(("count", "reach", "following"), [(7, 3.0, 4.0), (17, 3.0, None), (37, 1.5, 1.6)])
def test_few_discs_get_a_last_step_and_no_step_is_skipped(count, reach, following):
    assert next_reach(discs(count), reach) == following


def test_a_step_is_cut_down_to_the_most_beams():
    data = discs(121)
    reach = next_reach(data, 1.0)
    assert len(beams_of(data, reach)) == pytest.approx(MOST_BEAMS, rel=0.05)
    assert next_reach(data, reach) is None


def test_the_shell_at_which_simulated_beams_end_is_found():
    beams, tilts = ZoneLattice.of_zone(GEOMETRY).within(1.1), TILTS[::4]
    crystal = STRUCTURE.factors(ZoneLattice.of_zone(GEOMETRY).within(2.2)[1:])
    data = dataset_of(bloch_intensities(GEOMETRY, crystal, beams, tilts, 30.0)[:, : len(DISCS)], tilts=tilts)
    assert len(beams_of(data, 1.6)) < len(beams) < len(beams_of(data, 2.2))
    assert len(beams_of(data, best_shell(data, Fit(crystal, 30.0, reach=1.6), 2.2))) == len(beams)
