"""Which route suits a dataset."""

import gemmi
import numpy as np

from rltphase.data.dataset import Dataset
from rltphase.phasing.estimate.kinematic import KinematicFit
from rltphase.phasing.propose.thin.size import estimate_size
from rltphase.phasing.settings import Settings

MOST_UNKNOWNS = 16
"""Up to here a certificate usually takes under a minute."""
MOST_STRENGTH = 0.8
"""The scattering series goes in powers of T‖U‖, and a few terms describe the discs only while that is below 1."""


def choose_method(
    dataset: Dataset, kinematic: KinematicFit, group: gemmi.SpaceGroup | None, settings: Settings
) -> tuple[str, str]:
    """The method, and the reason for it in words."""
    if settings.method != "auto":
        return settings.method, "as requested"
    if settings.thin.unique_within is not None:
        return "rlt", "a proof of uniqueness was requested"
    strength = dataset.geometry.path_length(kinematic.thickness_nm) * np.linalg.norm(kinematic.factors.u)
    unknowns = estimate_size(dataset, group, settings.thin.q_max).unknowns
    sample = f"at about {kinematic.thickness_nm:.1f} nm the scattering strength T‖U‖ is {strength:.2f}"
    if strength > MOST_STRENGTH:
        return "slab", f"{sample}, above the {MOST_STRENGTH} up to which a short series holds"
    if unknowns > MOST_UNKNOWNS:
        return "slab", f"{sample}, but {unknowns} unknowns are more than the {MOST_UNKNOWNS} that are quickly certified"
    return "rlt", f"{sample}, and at most {unknowns} unknowns are few enough to certify"
