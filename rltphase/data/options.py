"""What a user can say about a dataset: what its format lacks, and what to leave out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rltphase.base.errors import InputError
from rltphase.base.options import OptionGroup, option
from rltphase.base.text import parse_numbers

GEOMETRY_NAMES = ("cell", "zone_axis", "x_axis", "voltage_kv")
VECTOR_LENGTHS = {"cell": 6, "zone_axis": 3, "x_axis": 3, "centre_px": 2}
"""The options that are several numbers, given as text or as a sequence."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions(OptionGroup):
    """The keywords of ``load``. Each supplies what a file lacks, or overrides what it says."""

    cell: str | None = option(None, "a b c in Å and α β γ in degrees, or a CIF file that gives them.")
    zone_axis: str | None = option(None, "The direct-lattice direction u v w along the beam.")
    x_axis: str | None = option(None, "The reflection h k l that points along the tilts' x axis.")
    voltage_kv: float | None = option(None, "The accelerating voltage.", above=0)
    reflections: str | None = option(None, "A file that lists h k l for each image of a stack, in order.")
    dm_dataset: str | None = option(None, "Which dataset of a .dm3 or .dm4 file: its number, from 1, or its title.")
    tilt_step_mrad: float | None = option(None, "The tilt between neighbouring pixels of a disc image.", above=0)
    centre_px: str | None = option(None, "Column and row of zero tilt, counted from 0. Default: the image's middle.")
    rotation_deg: float | None = option(None, "The angle from x, towards y, of the direction in which columns grow.")
    mirror: bool | None = option(None, "Whether the rows run against y, before the rotation.")
    binning: int = option(1, "Sum squares of this many by this many tilts.", minimum=1)
    mask: str | None = option(None, "An image (TIFF or NumPy), or one for each disc, that is non-zero at bad pixels.")
    mask_beyond_mrad: float | None = option(None, "Leave out the tilts larger than this.", above=0)
    mask_discs: str | None = option(None, "Leave out these discs: h k l, h k l, ...")
    saturation: float | None = option(None, "Leave out the intensities that reach this value.", above=0)

    def __post_init__(self) -> None:
        for name in (*VECTOR_LENGTHS, "mask_discs"):
            if isinstance(value := getattr(self, name), list | tuple | np.ndarray):
                object.__setattr__(self, name, " ".join(map(str, np.asarray(value, dtype=object).ravel())))
        if type(self.dm_dataset) is int:
            object.__setattr__(self, "dm_dataset", str(self.dm_dataset))
        super().__post_init__()

    def completed(self, stored: Mapping[str, Any], needed: tuple[str, ...], source: object) -> dict[str, Any]:
        """The ``needed`` values, from these options or else from what the file has ``stored``."""
        values = {name: stored.get(name) if getattr(self, name) is None else self.parsed(name) for name in needed}
        if missing := [flag(name) for name, value in values.items() if value is None]:
            raise InputError(f"{source} does not say everything about the experiment; give {', '.join(missing)}")
        return values

    def parsed(self, name: str) -> Any:
        """An option's value, with a vector as numbers."""
        value = getattr(self, name)
        if value is None or name not in VECTOR_LENGTHS:
            return value
        if name == "cell" and ".cif" in value.lower():
            from rltphase.crystal.cif import read_cell

            return read_cell(value)
        return parse_numbers(value, VECTOR_LENGTHS[name], name)

    def refuse(self, *names: str, because: str) -> None:
        """Raise if one of these options was given, since it would have no effect."""
        if given := [flag(name) for name in names if getattr(self, name) is not None]:
            raise InputError(f"{', '.join(given)} cannot be used: {because}")


def flag(name: str) -> str:
    """An option as the command line spells it."""
    return "--mirror or --no-mirror" if name == "mirror" else "--" + name.replace("_", "-")
