"""Crystal structures from CIF files."""

import logging
import re
from dataclasses import dataclass, replace

import gemmi
import numpy as np

from rltphase.base.errors import InputError
from rltphase.base.files import PathLike
from rltphase.base.text import quoted
from rltphase.crystal.cif_block import CELL_TAGS, CifBlock, open_block
from rltphase.crystal.cif_displacements import B_PER_U, ListedTerms, anisotropic_terms
from rltphase.crystal.cif_symmetry import Operations, possible_operations
from rltphase.crystal.geometry import metric_tensor
from rltphase.crystal.structure import Atom, Structure, site_rotations

logger = logging.getLogger(__name__)

SITE_TAG = "_atom_site_fract_x"
MAX_SITES, MAX_POSITIONS = 10_000, 200_000
"""Sites, and sites times operations: a small protein, which takes some seconds to check."""
COINCIDENT = 0.05
"""Two atoms nearer than this fraction of their covalent radii share a site."""
CROWDED = 0.9
"""No bond in a crystal is much shorter than the covalent radii; diamond in the wrong origin has 0.83 of them."""


@dataclass(frozen=True)
class _Site:
    label: str
    atom: Atom
    multiplicity: float | None
    anisotropic: ListedTerms | None


@dataclass(frozen=True)
class _Filling:
    """The cell as one set of operations fills it.

    spacing : the least distance between two atoms that are there at once, over the sum of their covalent radii.
    closest : the labels of those two.
    """

    structure: Structure
    keeps_multiplicities: bool
    spacing: float
    closest: tuple[str, str]


def read_cell(source: PathLike) -> tuple[float, ...]:
    """The cell alone, in Å and degrees."""
    with open_block(source, SITE_TAG, CELL_TAGS[0]) as block:
        return block.cell()


def read_cif(source: PathLike) -> Structure:
    """The structure in ``NAME.cif`` or ``NAME.cif:BLOCK``."""
    with open_block(source, SITE_TAG) as block:
        return structure_of(block)


def structure_of(block: CifBlock) -> Structure:
    """Every atom of the cell. Ions scatter as neutral atoms."""
    path = block.path
    cell = block.cell()
    sites = _sites(block, cell)
    fillings = {name: _fill(cell, sites, ops, path) for name, ops in possible_operations(block, cell).items()}
    filling = next(iter(fillings.values())) if len(fillings) == 1 else _choose_origin(fillings, path)
    if filling.spacing < COINCIDENT:
        raise InputError(
            f"{path}: symmetry puts {' and '.join(filling.closest)} on one site, with more than full occupancy; "
            "list each atom once, or state the space group P 1"
        )
    return filling.structure


def _sites(block: CifBlock, cell: tuple[float, ...]) -> list[_Site]:
    def numbers(name: str) -> list[float | None]:
        return block.numbers(f"_atom_site_{name}", like=SITE_TAG)

    def texts(name: str) -> list[str | None]:
        return block.texts(f"_atom_site_{name}", like=SITE_TAG)

    positions = list(zip(numbers("fract_x"), numbers("fract_y"), numbers("fract_z"), strict=True))
    labels, symbols, flags = texts("label"), texts("type_symbol"), texts("calc_flag")
    b_values, u_values, occupancies = numbers("b_iso_or_equiv"), numbers("u_iso_or_equiv"), numbers("occupancy")
    multiplicities = numbers(
        "site_symmetry_multiplicity" if any(texts("site_symmetry_multiplicity")) else "symmetry_multiplicity"
    )
    anisotropic = anisotropic_terms(block, cell)
    if strays := sorted(anisotropic.keys() - set(labels)):
        raise InputError(f"{block.path} has anisotropic terms for {quoted(strays[0])}, but no such atom")
    sites = []
    for row, position in enumerate(positions):
        if (flags[row] or "").lower() == "dum":
            continue
        label, occupancy = labels[row] or symbols[row] or f"atom {row + 1}", occupancies[row]
        try:
            atom = Atom(
                _element(symbols[row], labels[row]),
                tuple(np.array(position, dtype=float).tolist()),
                b_iso=b_values[row] or B_PER_U * (u_values[row] or 0.0),
                occupancy=1.0 if occupancy is None else occupancy,
            )
        except InputError as error:
            raise InputError(f"{block.place(SITE_TAG, row)}, site {quoted(label)}: {error}") from error
        sites.append(_Site(label, atom, multiplicities[row], anisotropic.get(label)))
    return sites


def _element(type_symbol: str | None, label: str | None) -> str:
    """``Fe`` from the type ``Fe3+``, or failing a type from a label such as ``Fe1a``."""
    letters = re.split("[^A-Za-z]", type_symbol or label or "")[0]
    if letters.lower() in ("wat", "water"):  # as mineralogists label the oxygen of a water molecule
        return "O"
    readings = [name.capitalize() for name in dict.fromkeys((letters[:2], letters[:1]))]
    known = [name for name in readings if name and gemmi.Element(name).atomic_number]
    if not known or letters.lower().startswith("wat") or (type_symbol and letters.capitalize() != known[0]):
        raise InputError(f"{quoted(type_symbol or label or '')} names no element; give its _atom_site_type_symbol")
    if not type_symbol and len(known) > 1 and letters[:2].isupper():
        raise InputError(f"the label may mean {' or '.join(known)}; give its _atom_site_type_symbol")
    return "H" if known[0] == "D" else known[0]


def _fill(cell: tuple[float, ...], sites: list[_Site], operations: Operations, path: PathLike) -> _Filling:
    if len(sites) > MAX_SITES or len(sites) * len(operations[0]) > MAX_POSITIONS:
        raise InputError(f"{path} is too large: the limits are {MAX_SITES:,} sites and {MAX_POSITIONS:,} positions")
    orbits = [Structure.expanded(cell, [_displaced(site, cell, operations)], *operations).atoms for site in sites]
    structure = Structure(cell, tuple(atom for orbit in orbits for atom in orbit))
    sizes = [len(orbit) for orbit in orbits]
    spacing, *pair = _least_spacing(structure, np.cumsum([0, *sizes[:-1]]).tolist())
    first, second = (sites[owner].label for owner in np.repeat(np.arange(len(sites)), sizes)[pair])
    kept = all(site.multiplicity in (None, size) for site, size in zip(sites, sizes, strict=True))
    return _Filling(structure, kept, spacing, (first, second))


def _displaced(site: _Site, cell: tuple[float, ...], operations: Operations) -> Atom:
    if site.anisotropic is None:
        return site.atom
    return replace(site.atom, beta=site.anisotropic.completed(site_rotations(site.atom, cell, *operations)))


def _least_spacing(structure: Structure, representatives: list[int]) -> tuple[float, int, int]:
    """``_Filling.spacing`` and its two atoms. By symmetry, one of them is among the ``representatives``."""
    positions = np.array([atom.position for atom in structure.atoms])
    radii = np.array([gemmi.Element(atom.element).covalent_r for atom in structure.atoms])
    occupancies = np.array([atom.occupancy for atom in structure.atoms])
    axes = np.linalg.cholesky(metric_tensor(structure.cell))
    least = (np.inf, 0, 0)
    for n in representatives:
        spacing = np.linalg.norm(((positions - positions[n] + 0.5) % 1 - 0.5) @ axes, axis=1) / (radii + radii[n])
        spacing[occupancies + occupancies[n] < 1.1] = np.inf  # alternatives on a shared or split site
        spacing[n] = np.inf
        least = min(least, (spacing.min(), n, int(spacing.argmin())))
    return least


def _choose_origin(fillings: dict[str, _Filling], path: PathLike) -> _Filling:
    """The origin choice that the stated multiplicities allow, or else the only one that gives the atoms room."""
    for evidence, passes in (
        ("its multiplicities", lambda filling: filling.keeps_multiplicities),
        ("the distances between its atoms", lambda filling: filling.spacing > CROWDED),
    ):
        if len(names := [name for name, filling in fillings.items() if passes(filling)]) == 1:
            logger.warning("%s does not state its origin choice; %s show that it is %s", path, evidence, names[0])
            return fillings[names[0]]
    raise InputError(
        f"{path} does not state its origin choice; name the space group {' or '.join(map(repr, fillings))}"
    )
