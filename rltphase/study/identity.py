"""The hash by which a saved run is known.

A field or a setting that is newer than the format counts only where it is used. Otherwise each new one would rename
every run that users have saved, and their studies would start again.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from rltphase.phasing.settings import Settings

_FIRST_FIELDS = {
    "Atom": "element position b_iso occupancy beta",
    "Constraint": "name body lower upper",
    "Dataset": "geometry hkl tilt_mrad intensity sigma name",
    "Experiment": "voltage_kv thickness_nm max_tilt_mrad tilts disc_g_max beam_g_max factor_g_max absorption dose "
    "noise_seed",
    "Geometry": "cell zone_axis x_axis voltage_kv",
    "Model": "name structure zone_axis x_axis experiment formulation",
    "Program": "names lower upper objective constraints sense",
    "ResidualFit": "monomials matrix target constant norm",
    "Structure": "cell atoms",
    "StructureFactors": "hkl u u_absorptive",
}
_FIRST_SETTINGS = """
    space_group method seed time_limit refine start thickness_nm calibrate q_max norm unique_within screening
    contraction strengthening screened_per_relaxation dropped_monomials dropped_directions solver gap absolute_gap
    node_limit root_only relaxation bound_factors least_squares cuts fbbt obbt bernstein branching node_order
    max_starts agreeing_starts stacked_slabs stacked_starts stacked_iterations stacked_cutoff stacked_refinement
    effects beam_reach refine_tilts prefer_peaks
"""


def fingerprint(value: Any) -> str:
    """A hash of nested dataclasses, containers and arrays."""
    return hashlib.sha256(json.dumps(_plain(value)).encode()).hexdigest()[:20]


def counted_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that enter a run's hash."""
    first = _FIRST_SETTINGS.split()
    newer = {spec.name: spec.default for spec in Settings.specs() if spec.name not in first}
    counted = {name: value for name, value in settings.items() if name not in newer or value != newer[name]}
    # The format calls the default solver highs. Naming HiGHS changes only how a crystal is certified.
    if counted["solver"] == "auto":
        counted["solver"] = "highs"
    elif counted["solver"] == "highs" and "method" in counted:
        counted["solver"] = "highs, by name"
    return counted


def _counted_fields(instance: Any) -> dict[str, Any]:
    first = _FIRST_FIELDS.get(type(instance).__name__, "").split()
    counted = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if field.name in first or (value.any() if isinstance(value, np.ndarray) else value != field.default):
            counted[field.name] = value
    return counted


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return _plain(_counted_fields(value))
    if isinstance(value, Mapping):
        return sorted([str(key), _plain(item)] for key, item in value.items())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return [value.shape, value.dtype.str, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    return value.item() if isinstance(value, np.generic) else value
