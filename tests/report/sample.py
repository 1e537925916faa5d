"""A result with every optional part, put together from a known crystal so that no solver has to run."""

from dataclasses import replace

import numpy as np

from rltphase.crystal.factors import StructureFactors
from rltphase.crystal.lattice import friedel_closure
from rltphase.data.model import load_model
from rltphase.phasing.certificate import Certificate, PolynomialSolution
from rltphase.phasing.result import Result, StackedFactors, Uncertainty
from rltphase.slab.simulate import simulate


def sample_result(name="zns110", *, tilts=40, **changes):
    model = load_model(name, tilts=tilts, absorption=0.05, dose=None)
    exact = simulate(model)
    rng = np.random.default_rng(0)
    dataset = replace(exact, intensity=rng.poisson(1e5 * exact.intensity).astype(float))
    hkl = friedel_closure(dataset.hkl)
    true = model.factors().select(hkl)
    flipped = np.where((abs(hkl) == abs(hkl[-1])).all(axis=1), -1, 1)
    polynomial = StructureFactors(hkl, 0.97 * flipped * true.u)
    result = Result(
        dataset=dataset,
        predicted=1e5 * exact.intensity,
        all_factors=model.factors(),
        thickness_nm=model.experiment.thickness_nm,
        method="rlt",
        method_reason="the crystal is thin",
        verdict="solved",
        verdict_reasons=("the fit is good", "no rival is near"),
        evidence={"twin_ratio": 12.5, "unknown_ratio": np.nan},
        r_factor=0.0123,
        mean_disc_correlation=0.9987,
        kinematic_thickness_nm=2.98,
        forbidden=np.empty((0, 3), dtype=np.int64),
        instrument={"absorption": 0.05, "tilt_matrix": [[1.0, 0.0], [0.0, 1.0]]},
        settings={"q_max": 4, "space_group": None, "refine": True},
        seed=7,
        versions={"rltphase": "0.1.0"},
        seconds=1.5,
        certificate=Certificate(
            status="optimal",
            objective=1.0,
            lower_bound=0.9995,
            gap=5e-4,
            nodes=71,
            seconds=0.4,
            covers="No factors within the bounds fit the polynomial model better.",
            trace=np.array([[0.0, np.nan, 40.0], [0.1, 0.4, 1.8], [0.2, 0.8, 1.0], [0.4, 0.9995, 1.0]]),
            statistics={"rows": 353, "seconds_by_part": {"relaxation": 0.3}},
        ),
        polynomial=PolynomialSolution(
            factors=polynomial,
            thickness_nm=2.99,
            q_max=4,
            unknowns=8,
            monomials=48,
            rivals=(polynomial.twin(),),
            rival_ratios=(3.25,),
            complete_within=4.0,
            phase_disagreements=hkl[-1:],
        ),
        stacked=StackedFactors(hkl=hkl, u=np.outer([0.9, 1.1], true.u)),
        uncertainty=Uncertainty(
            hkl=hkl[::-1],
            amplitude=1e-4 * model.geometry.g_length(hkl[::-1]),
            phase_deg=np.full(len(hkl), 0.5),
            thickness_nm=0.01,
            weakly_determined=true.amplitude[::-1] < 1.001 * true.amplitude.min(),
        ),
    )
    return replace(result, **changes)
