import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

from rltphase.base.errors import InputError
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.geometry import Geometry
from rltphase.crystal.lattice import ZoneLattice
from rltphase.slab import products
from rltphase.slab.bases import MIN_STANDING_BEAMS
from rltphase.slab.propagator import Propagator

GEOMETRY = Geometry((4.1, 5.3, 3.0, 90, 90, 104), (0, 0, 1), (1, 0, 0), 200)
LATTICE = ZoneLattice.of_zone(GEOMETRY)
BEAMS = LATTICE.within(0.75)[::-1]
RECORDED = BEAMS[3::2]
assert len(BEAMS) >= MIN_STANDING_BEAMS  # so that proportional absorption takes the real basis


def crystal(rng, absorption):
    hkl = LATTICE.within(1.4)
    u = 0.012 * np.exp(2j * np.pi * hkl @ rng.random((3, 3))).sum(axis=1) * np.exp(-2 * GEOMETRY.g_length(hkl) ** 2)
    return StructureFactors(hkl, u, absorption * u if absorption else None)


def by_expm(factors, tilts, thicknesses):
    coupling = factors.coupling(BEAMS)
    matrices = [coupling + np.diag(xi) for xi in GEOMETRY.excitation_errors(BEAMS, tilts)]
    waves = [[expm(1j * GEOMETRY.path_length(t) * a)[3::2, -1] for a in matrices] for t in thicknesses]
    return abs(np.array(waves)) ** 2


def sum_of_squares(rows, intensities):
    return (intensities**2).sum(), 2 * intensities


@given(
    seed=st.integers(0, 1000),
    thickness=st.floats(0.01, 200),
    absorption=st.sampled_from([0, 0.1, 1.0]),
    tolerance=st.sampled_from([1e-4, 1e-10]),
)
def test_intensities_match_the_matrix_exponential(seed, thickness, absorption, tolerance):
    rng = np.random.default_rng(seed)
    factors, tilts = crystal(rng, absorption), rng.uniform(-50, 50, (4, 2)) * [[0], [0.1], [1], [1]]
    propagator = Propagator(GEOMETRY, BEAMS, RECORDED, tolerance)
    found = propagator.intensities(propagator.potential(factors), tilts, [thickness, thickness / 3])
    assert abs(found - by_expm(factors, tilts, [thickness, thickness / 3])).max() < tolerance


@given(
    seed=st.integers(0, 1000),
    thickness=st.floats(0.1, 60),
    absorption=st.sampled_from([0, 0.1]),
    tolerance=st.sampled_from([1e-3, 1e-2]),
)
def test_split_slabs_stay_near_the_matrix_exponential(seed, thickness, absorption, tolerance):
    rng = np.random.default_rng(seed)
    factors, tilts = crystal(rng, absorption), rng.uniform(-50, 50, (6, 2))
    propagator = Propagator(GEOMETRY, BEAMS, RECORDED, tolerance)
    found = propagator.intensities(propagator.potential(factors), tilts, thickness)
    assert abs(found - by_expm(factors, tilts, [thickness])).max() < 3 * tolerance


@pytest.mark.parametrize("absorption", [0, 0.1])
@pytest.mark.parametrize(
    ("tolerance", "thicknesses", "step", "error"), [(1e-12, [11.0, 14.0], 1e-5, 1e-6), (1e-2, [11.0], 5e-3, 1e-2)]
)
def test_gradient_matches_finite_differences(absorption, tolerance, thicknesses, step, error):
    rng = np.random.default_rng(1)
    propagator = Propagator(GEOMETRY, BEAMS, RECORDED, tolerance)
    point = [propagator.potential(crystal(rng, absorption)), rng.uniform(-40, 40, (500, 2)), np.array(thicknesses)]
    weights = rng.random((len(thicknesses), 500, len(RECORDED)))

    def loss(rows, intensities):
        return (weights[:, rows] * intensities**2).sum(), 2 * weights[:, rows] * intensities

    value, gradient = propagator.gradient(*point, loss)
    assert value == pytest.approx((weights * propagator.intensities(*point) ** 2).sum())
    noise = rng.normal(size=(len(point[0]), 2)) @ [0.002, 0.002j]
    directions = [noise, rng.normal(size=(500, 2)), rng.uniform(0.5, 1, len(thicknesses))]
    for n, slope in enumerate([gradient.potential, gradient.tilt_mrad, gradient.thickness_nm]):
        ends = [[*point[:n], point[n] + sign * step * directions[n], *point[n + 1 :]] for sign in (1, -1)]
        above, below = ((weights * propagator.intensities(*end) ** 2).sum() for end in ends)
        assert np.vdot(slope, directions[n]).real == pytest.approx((above - below) / (2 * step), rel=error)


@pytest.mark.parametrize(("tolerance", "thicknesses", "error"), [(1e-10, [5, 9], 1e-7), (1e-2, [9], 0.03)])
def test_gradient_per_tilt_is_that_of_each_tilt_alone(tolerance, thicknesses, error):
    rng = np.random.default_rng(4)
    propagator = Propagator(GEOMETRY, BEAMS, RECORDED, tolerance)
    potential, tilts = propagator.potential(crystal(rng, 0.1)), rng.uniform(-40, 40, (3, 2))[[0, 1, 2, 0]]
    _, together = propagator.gradient(potential, tilts, thicknesses, sum_of_squares, per_tilt=True)
    alone = [propagator.gradient(potential, tilt[None], thicknesses, sum_of_squares)[1] for tilt in tilts]
    for name in ("potential", "thickness_nm"):
        expected = np.array([getattr(gradient, name) for gradient in alone])
        assert np.linalg.norm(getattr(together, name) - expected) < error * np.linalg.norm(expected)


@given(seed=st.integers(0, 1000), kept=st.integers(3, len(BEAMS)), paired=st.booleans())
def test_any_absorption_and_any_set_of_beams_match_the_matrix_exponential(seed, kept, paired):
    rng = np.random.default_rng(seed)
    elastic, other = crystal(rng, 0), crystal(rng, 0)
    factors = StructureFactors(elastic.hkl, elastic.u, 0.03 * (other.u + 10 * ~other.hkl.any(axis=1) * abs(other.u)))
    beams = BEAMS[::-1] if paired else np.vstack([BEAMS[-1], rng.permutation(BEAMS[:-1])])[:kept]
    tilts = rng.uniform(-50, 50, (40, 2))
    propagator = Propagator(GEOMETRY, beams, beams[1:3], 1e-5)
    found = propagator.intensities(propagator.potential(factors), tilts, 150)[0, :3]
    matrices = [factors.coupling(beams) + np.diag(xi) for xi in GEOMETRY.excitation_errors(beams, tilts[:3])]
    assert abs(found - [abs(expm(1j * GEOMETRY.path_length(150) * a)[1:3, 0]) ** 2 for a in matrices]).max() < 1e-5


@pytest.mark.parametrize("ratio", [0, 0.07])
def test_the_cheaper_gradient_holds_while_absorption_stays_proportional(ratio):
    rng = np.random.default_rng(5)
    propagator = Propagator(GEOMETRY, BEAMS, RECORDED, 1e-10)
    u, change = (propagator.potential(crystal(rng, 0)) for _ in range(2))
    mean, tilts = 1j * ~propagator.hkl.any(axis=1), rng.uniform(-40, 40, (20, 2))
    point = (1 + 1j * ratio) * u + 0.003 * mean
    _, gradient = propagator.gradient(point, tilts, 20, sum_of_squares, free_absorption=False)
    for direction in ((1 + 1j * ratio) * change, 1j * u, 0.01 * mean):
        above, below = (
            (propagator.intensities(point + step * direction, tilts, 20) ** 2).sum() for step in (1e-5, -1e-5)
        )
        assert np.vdot(gradient.potential, direction).real == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_result_does_not_depend_on_the_thread_count():
    rng = np.random.default_rng(2)
    propagator = Propagator(GEOMETRY, BEAMS, RECORDED)
    point = propagator.potential(crystal(rng, 0)), rng.uniform(-40, 40, (3000, 2)), 8.0
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(propagator.gradient(*point, sum_of_squares))
    assert results[0][0] == results[1][0]
    assert np.array_equal(results[0][1].potential, results[1][1].potential)


def test_working_memory_does_not_grow_with_the_tilts():
    rng = np.random.default_rng(3)
    propagator = Propagator(GEOMETRY, BEAMS, RECORDED)
    potential, peaks = propagator.potential(crystal(rng, 0)), []
    for count in (1000, 10_000):
        tilts = rng.uniform(-40, 40, (count, 2))
        with threadpool_limits(1):
            tracemalloc.start()
            propagator.gradient(potential, tilts, 10.0, sum_of_squares)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_beams_without_the_incident_one_are_refused():
    with pytest.raises(InputError, match="000"):
        Propagator(GEOMETRY, BEAMS[:-1], BEAMS[:2])


@pytest.mark.parametrize(("rows", "columns"), [(183, 160), (120, 192), (7, 2), (500, 400)])
def test_a_product_in_strips_is_the_whole_product(rows, columns, monkeypatch):
    monkeypatch.setattr(products, "_has_unpacked_kernel", lambda: True)
    rng, out = np.random.default_rng(0), products.aligned_empty((rows, columns), float)
    matrix, right = rng.normal(size=(rows, rows)), rng.normal(size=(rows, columns))
    products.StripProduct(matrix, columns)(right, out)
    assert abs(out - matrix @ right).max() < 1e-11
    assert out.ctypes.data % 64 == 0
