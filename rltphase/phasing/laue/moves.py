"""Starts and moves for the factors of higher Laue zones. Each gives fits to descend from."""

from collections.abc import Iterator
from dataclasses import replace

import gemmi
import numpy as np
from scipy import fft

from rltphase.base.arrays import BoolArray, ComplexArray
from rltphase.crystal.alignment import compare_factors, symmetric_origin
from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.lattice import friedel_closure, locate
from rltphase.crystal.laue import bragg_tilt_mrad, spots
from rltphase.data.dataset import Dataset
from rltphase.data.known import KnownCrystal
from rltphase.phasing.fit.accuracy import COARSEST
from rltphase.phasing.fit.model import Fit, LaueZones
from rltphase.phasing.fit.objective import Objective, most_promising
from rltphase.phasing.fit.parameters import free_reflections
from rltphase.phasing.fit.priors import atomic_fall_off
from rltphase.phasing.laue.projection import widest_tilt

SEED_SHARE = 0.2
"""Of a typical amplitude: enough to leave the saddle point at zero, and too little to fix a phase."""
DEPTHS = 8
"""The positions of the entrance surface that are tried, for each layer."""
CENTROSYMMETRIC = 0.9
"""From this correlation of a projection with its inverse on, it hardly tells the polarity in space."""
FAMILIES, COUPLED = 2, 0.25
"""How many families are turned, and the share of the strongest factor that joins two reflections into one."""


def opened(dataset: Dataset, fit: Fit, laue: LaueZones, rng: np.random.Generator) -> Fit:
    """``fit`` with further layers. A factor on a spot of the zero layer starts at zero: it interferes with that layer's
    wave, so the gradient shows its phase. One with a spot of its own does not, and starts small and random."""
    geometry, hkl = dataset.geometry, free_reflections(dataset, fit.reach, laue)
    factors = fit.factors.select(np.concatenate([hkl, fit.factors.hkl[locate(hkl, fit.factors.hkl) < 0]]))
    hkl, shape = factors.hkl, atomic_fall_off(geometry.g_length(factors.hkl))
    new = (factors.u == 0) & (geometry.layer(hkl) > 0) & ~dataset.lattice.contains(spots(geometry, hkl))
    level = np.sqrt(np.mean(abs(factors.u / shape)[factors.u != 0] ** 2)) if factors.u.any() else 0.0
    seeds = StructureFactors(hkl[new], SEED_SHARE * level * shape[new] * np.exp(2j * np.pi * rng.random(new.sum())))
    return replace(fit, factors=replace(factors, u=factors.u + seeds.at(hkl)), laue=laue, held_out=None)


def from_known(dataset: Dataset, fit: Fit, known: KnownCrystal) -> Iterator[Fit]:
    """The upper factors of a given start, if it has any, at the origin and in the polarity of the projection."""
    upper, given = dataset.geometry.layer(fit.factors.hkl) != 0, known.factors(fit.factors.hkl)
    if given.u[upper].any():
        own = fit.factors.select(dataset.zero_layer().hkl)
        matches = [compare_factors(dataset.geometry, image, own) for image in (given, given.inverted())]
        best = max(match.correlation for match in matches)
        starts = [
            _with_upper(dataset, fit, match.aligned.u)
            for match in matches
            if match.correlation > CENTROSYMMETRIC * best
        ]
        yield from most_promising(dataset, [_at_best_depth(dataset, start) for start in starts], 1)


def squared(dataset: Dataset, fit: Fit) -> Iterator[Fit]:
    """The phases of the squared potential (Sayre), which bring each layer's atoms onto the projection's columns.

    Two cycles: more would leave only the heaviest atoms.
    """
    yield _recycled(dataset, fit, np.ones(len(fit.factors.hkl), bool), power=2, cycles=2)


def floored(dataset: Dataset, fit: Fit) -> Iterator[Fit]:
    """The phases of a potential without holes. Only the factors whose lines meet the tilts keep their amplitudes."""
    geometry, hkl = dataset.geometry, fit.factors.hkl
    seen = np.minimum(bragg_tilt_mrad(geometry, hkl), bragg_tilt_mrad(geometry, -hkl)) < widest_tilt(dataset)
    if (seen & (geometry.layer(hkl) != 0)).any():
        yield _recycled(dataset, fit, seen, power=1, cycles=30)


def mirrored(dataset: Dataset, fit: Fit) -> Iterator[Fit]:
    """The upper factors of the inverse. They have the same amplitudes, and may suit the projection as well."""
    own = fit.factors.select(dataset.zero_layer().hkl)
    match = compare_factors(dataset.geometry, fit.factors.inverted(), own)
    if match.correlation > CENTROSYMMETRIC:
        yield _at_best_depth(dataset, _with_upper(dataset, fit, match.aligned.u))


def twin_and_inverse(dataset: Dataset, fit: Fit) -> Iterator[tuple[str, Fit]]:
    """The twin and the inverse of the whole crystal, by name, each with its surface placed anew."""
    free = replace(fit, factors=fit.from_surface(dataset.geometry), surface=None)
    for name, image in (("twin", free.twin()), ("inverse", free.inverted())):
        yield name, _at_best_depth(dataset, image)


def turned(dataset: Dataset, fit: Fit) -> Iterator[Fit]:
    """Turn the phases of the family whose Bragg line fits worst, by a third either way.

    Reflections of one layer that strong factors couple, and that the same tilts excite, hold each other's phases. Such
    a family is tied only weakly to the rest, and gets stuck as a whole.
    """
    geometry, hkl = dataset.geometry, fit.factors.hkl
    discs = locate(spots(geometry, dataset.hkl), spots(geometry, hkl))
    rows = np.flatnonzero((discs >= 0) & (geometry.layer(hkl) != 0))
    objective = Objective(dataset, fit, accuracy=COARSEST)
    phase = geometry.path_length(fit.thickness_nm) * geometry.excitation_errors(hkl[rows], dataset.tilt_mrad)
    blame = (objective.read(objective.start).residual[:, discs[rows]] ** 2 / (1 + (phase / np.pi) ** 2)).sum(axis=0)
    coupling, left = COUPLED * abs(fit.factors.at(dataset.hkl)).max(), hkl[rows[np.argsort(-blame)]]
    for _ in range(FAMILIES):
        if not len(left):
            return
        beside = (geometry.layer(hkl - left[0]) == 0) & (geometry.g(hkl) @ geometry.g(left[0]) > 0)
        family = hkl[beside & ((abs(fit.factors.at(hkl - left[0])) > coupling) | (hkl == left[0]).all(axis=1))]
        left = left[locate(friedel_closure(family), left) < 0]
        for third in np.exp([2j * np.pi / 3, -2j * np.pi / 3]):
            turn = 1 + StructureFactors(family, np.full(len(family), third - 1)).at(hkl)
            yield _with_upper(dataset, fit, turn * fit.factors.u)


def in_group(dataset: Dataset, fit: Fit, group: gemmi.SpaceGroup) -> Fit:
    """A fit without symmetry at the group's origin. The entrance surface stays where it is in the crystal."""
    shift = symmetric_origin(fit.factors, group)
    depth = (fit.surface or 0) + float(shift @ dataset.geometry.direct_axes[:, 2]) / dataset.geometry.period
    return replace(fit, factors=fit.factors.shifted(shift), surface=depth if fit.laue else None, held_out=None)


def _recycled(dataset: Dataset, fit: Fit, trusted: BoolArray, *, power: int, cycles: int) -> Fit:
    """Alternate between the positive part of the sharpened potential, to some power, and the ``trusted`` amplitudes."""
    hkl, amplitude, upper = fit.factors.hkl, fit.factors.amplitude, dataset.geometry.layer(fit.factors.hkl) != 0
    shape, width = 3 * abs(hkl).max(axis=0) + 1, np.sqrt(atomic_fall_off(dataset.geometry.g_length(hkl)))
    cells, kept, u = tuple((hkl % shape).T), trusted & upper, fit.factors.u * (trusted | ~upper)
    for _ in range(cycles):
        waves = np.zeros(shape, np.complex64)
        waves[cells] = u / width
        new = fft.ifftn(fft.fftn(waves).real.clip(0) ** power)[cells] * width
        new *= np.linalg.norm(amplitude[kept]) / (np.linalg.norm(new[kept]) + 1e-30)
        u = np.where(upper, np.where(kept, amplitude * np.exp(1j * np.angle(new)), new), u)
    return _at_best_depth(dataset, _with_upper(dataset, fit, u))


def _with_upper(dataset: Dataset, fit: Fit, u: ComplexArray) -> Fit:
    """A free U′ of theirs starts afresh."""
    own, upper = fit.factors, dataset.geometry.layer(fit.factors.hkl) != 0
    absorptive = None if own.u_absorptive is None else np.where(upper & (u != own.u), 0, own.u_absorptive)
    return replace(fit, factors=StructureFactors(own.hkl, np.where(upper, u, own.u), absorptive), held_out=None)


def _at_best_depth(dataset: Dataset, fit: Fit) -> Fit:
    """Only the surfaces fix the origin along the beam, and so weakly that a descent hardly moves it."""
    assert fit.laue is not None
    steps = np.arange(DEPTHS * fit.laue.count) / (DEPTHS * fit.laue.count)
    shifted = [replace(fit, surface=step).from_surface(dataset.geometry) for step in steps]
    return most_promising(dataset, [replace(fit, factors=factors) for factors in shifted], 1)[0]
