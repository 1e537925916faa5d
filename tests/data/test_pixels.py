import numpy as np
import pytest

from rltphase.data import pixels
from rltphase.data.grid import grid_indices
from rltphase.phasing.estimate.views import binning
from tests.phasing.samples import DISCS, dataset_of, fractions, pixel_tilts

TILTS = pixel_tilts(24, 2.5)
GRID = grid_indices(TILTS)


def test_a_ceiling_is_masked_and_unclipped_counts_are_not():
    counts = dataset_of(fractions(), 1e3)
    assert pixels.without_saturation(counts) is counts
    masked = pixels.without_saturation(dataset_of(counts.intensity.clip(max=400)))
    np.testing.assert_array_equal(masked.measured, counts.intensity < 400)


def test_an_area_of_zeros_is_unmeasured_but_zeros_among_low_counts_are_not():
    corner = (TILTS > 15).all(axis=1)[:, None] & (np.arange(len(DISCS)) == 3)
    blanked = dataset_of(np.where(corner, 0, fractions(TILTS)), tilts=TILTS)
    np.testing.assert_array_equal(pixels.without_blanks(blanked, GRID).measured, ~corner)
    sparse = dataset_of(fractions(TILTS), 20, tilts=TILTS)
    assert (sparse.intensity == 0).mean() > 0.5
    assert pixels.without_blanks(sparse, GRID) is sparse


def test_bins_are_block_means_with_the_scatter_of_their_counts():
    counts = dataset_of(np.ones((len(TILTS), len(DISCS))), 50, tilts=TILTS)
    binned = pixels.averaged(counts, 5)
    blocks = counts.intensity.reshape(24, 24, -1)[:20, :20].reshape(4, 5, 4, 5, -1).mean(axis=(1, 3))
    np.testing.assert_allclose(np.sort(binned.intensity, axis=0), np.sort(blocks.reshape(16, -1), axis=0))
    assert binned.sigma.mean() == pytest.approx(binned.intensity.std(), rel=0.15)


def test_the_binning_follows_the_fringes_and_not_the_pixel_count():
    def bin_mrad(side, thickness_nm):
        tilts = pixel_tilts(side, 40 / side)
        data = dataset_of(np.ones((len(tilts), len(DISCS))), tilts=tilts)
        return binning(data, grid_indices(tilts), thickness_nm) * 40 / side

    assert bin_mrad(200, 50) == bin_mrad(400, 50) == pytest.approx(0.4)  # a fringe takes 4.4 mrad
    assert bin_mrad(400, 200) == pytest.approx(0.1)
