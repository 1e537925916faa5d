"""The propagator's speed beside one eigendecomposition for each tilt, and how it scales with the number of tilts.

Times are CPU seconds on one thread, the least of a few rounds in which the contenders take turns.
"""

import argparse
import importlib.util
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from rltphase.crystal.factors import StructureFactors
from rltphase.data.load import load
from rltphase.slab.bloch import bloch_intensities
from rltphase.slab.propagator import Propagator

PEER_TILTS = 40
"""The peers' time is the same at every tilt, so they are timed on a sample."""


def least_seconds(contenders, rounds):
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.process_time()
            run()
            times[name].append(time.process_time() - start)
    return {name: min(values) for name, values in times.items()}


def abtem_intensities(geometry, factors, beams, tilts, thickness_nm):
    """abTEM's Bloch-wave solver in its default single precision, given the finished structure matrices."""
    from abtem.bloch.dynamical import calculate_dynamical_scattering

    coupling, energy = factors.coupling(beams), 1000 * geometry.voltage_kv
    matrices = (geometry.gamma * (coupling + np.diag(xi)) for xi in geometry.excitation_errors(beams, tilts))
    solve = partial(calculate_dynamical_scattering, hkl=beams, cell=geometry.direct_axes, energy=energy)
    return abs(np.array([solve(a.astype(np.complex64), thicknesses=10 * thickness_nm) for a in matrices])) ** 2


def squares(rows, intensities):
    return (intensities**2).sum(), 2 * intensities


def compare(data, factors, thickness_nm, rounds):
    geometry, beams, tilts = data.geometry, data.hkl, data.tilt_mrad
    sample = np.linspace(0, len(tilts) - 1, PEER_TILTS).astype(int)
    exact, coarse = Propagator(geometry, beams, beams), Propagator(geometry, beams, beams, 1e-2)
    point = exact.potential(factors), tilts, thickness_nm
    peers = {"eigh": partial(bloch_intensities, geometry, factors, beams, tilts[sample], thickness_nm)}
    if importlib.util.find_spec("abtem"):
        peers["abTEM"] = partial(abtem_intensities, geometry, factors, beams, tilts[sample], thickness_nm)
    ours = {"series": partial(exact.intensities, *point), "split slabs": partial(coarse.intensities, *point)}
    others = {
        "any absorption": partial(exact.gradient, *point, squares),
        "proportional absorption": partial(exact.gradient, *point, squares, free_absorption=False),
    }
    answers = {name: run() for name, run in peers.items()} | {name: run()[0, sample] for name, run in ours.items()}
    seconds = least_seconds(peers | ours | others, rounds)
    per_tilt = {name: seconds[name] / (PEER_TILTS if name in peers else len(tilts)) for name in answers}

    print(f"{thickness_nm:g} nm, {len(beams)} beams, {len(tilts)} tilts")
    for name, answer in answers.items():
        ratios = ", ".join(f"{per_tilt[peer] / per_tilt[name]:.1f} x {peer}" for peer in peers)
        error = abs(answer - answers["eigh"]).max()
        print(f"  {name:12} {1e3 * per_tilt[name]:6.3f} ms a tilt, error {error:.1e}, {ratios}")
    for name in others:
        passes, ratio = seconds[name] / seconds["series"], per_tilt["eigh"] * len(tilts) / seconds[name]
        print(f"  loss and gradient, {name}: {passes:.2f} forward passes, {ratio:.1f} x eigh")


def scale(data, factors, rounds):
    propagator = Propagator(data.geometry, data.hkl, data.hkl)
    runs = {
        count: partial(
            propagator.gradient, propagator.potential(factors), np.tile(data.tilt_mrad, (count, 1)), 10, squares
        )
        for count in (1, 10)
    }
    for count, seconds in least_seconds(runs, rounds).items():
        tracemalloc.start()
        runs[count]()
        peak = tracemalloc.get_traced_memory()[1]
        print(f"gradient, {count * len(data.tilt_mrad)} tilts: {seconds:.2f} s, {peak / 1e6:.0f} MB")
        tracemalloc.stop()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path, required=True, help="the folder of reference data")
    parser.add_argument("--quick", action="store_true", help="one round, on an eighth of the tilts")
    arguments = parser.parse_args()
    data = load(arguments.reference / "cases" / "gan110_10nm.npz")
    table = np.loadtxt(arguments.reference / "cases" / "gan110_10nm.truth.csv", delimiter=",", comments=("#", "h"))
    factors = StructureFactors(table[:, :3].astype(int), table[:, 3] + 1j * table[:, 4])
    if arguments.quick:
        data = data.select_tilts(np.arange(0, len(data.tilt_mrad), 8))
    rounds = 1 if arguments.quick else 2
    with threadpool_limits(1):
        for thickness_nm in (10, 40):
            compare(data, factors, thickness_nm, rounds)
        scale(data, factors, rounds)


if __name__ == "__main__":
    main()
