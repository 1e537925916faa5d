"""The symmetry operations that a CIF means, in whichever way it states them."""

import logging
import re
from dataclasses import replace

import gemmi
import numpy as np

from rltphase.base.arrays import FloatArray, IntArray
from rltphase.base.errors import InputError
from rltphase.base.text import quoted
from rltphase.crystal.cif_block import CifBlock
from rltphase.crystal.group_names import GroupName, metric_misfit
from rltphase.crystal.symmetry import METRIC_TOLERANCE

logger = logging.getLogger(__name__)

Operations = tuple[IntArray, FloatArray]
"""Rotations (k, 3, 3) and translations (k, 3)."""

MAX_OPERATIONS = 192 * 8
"""The largest space group, in a cell doubled along each axis."""

_DECIMAL = re.compile(r"(?<![\d.])\d?\.\d+")
_LIST_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_NAME_TAGS = (
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_name_h-m_ref",
    "_space_group_name_h-m_full",
    "_space_group_it_number",
    "_symmetry_int_tables_number",
)


def possible_operations(block: CifBlock, cell: tuple[float, ...]) -> dict[str, Operations]:
    """The operations by the name of their setting: one entry, or two if the file leaves its origin choice open.

    The least ambiguous statement counts: a list of operations, then a Hall symbol, a Hermann-Mauguin name, a number.
    """
    tag = next(filter(block.has, (*_LIST_TAGS, *_HALL_TAGS, *_NAME_TAGS)), None)
    if tag is None:
        raise InputError(
            f"{block.path} states no symmetry; if it lists every atom, add _space_group_name_H-M_alt 'P 1'"
        )
    statement, place = block.text(tag) or "", block.place(tag)
    if tag in _LIST_TAGS:
        groups = {"the listed symmetry": _listed(block, tag)}
    elif tag in _HALL_TAGS:
        groups = {f"the Hall symbol {quoted(statement)}": _from_hall(statement, place)}
    else:
        code = block.text("_space_group_it_coordinate_system_code")
        groups = {group.xhm(): list(group.operations()) for group in _named(statement, code, cell, place)}
    return {name: _checked(ops, cell, f"{place}: {name}") for name, ops in groups.items()}


def _listed(block: CifBlock, tag: str) -> list[gemmi.Op]:
    triplets = block.written(tag)
    if len(triplets) > MAX_OPERATIONS:
        raise InputError(f"{block.path} lists {len(triplets)} symmetry operations, more than any space group has")
    ops = []
    for row, triplet in enumerate(triplets):
        try:
            ops.append(gemmi.Op(_DECIMAL.sub(_as_fraction, triplet.lower().replace(";", ","))))
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{block.place(tag, row)}: {quoted(triplet)} is not a symmetry operation") from error
    return ops


def _as_fraction(decimal: re.Match[str]) -> str:
    """``8/24`` for 0.333."""
    parts = float(decimal[0]) * gemmi.Op.DEN
    return f"{round(parts)}/{gemmi.Op.DEN}" if abs(parts - round(parts)) < 0.1 else decimal[0]


def _from_hall(symbol: str, place: str) -> list[gemmi.Op]:
    try:
        return list(gemmi.symops_from_hall(re.sub("[;_]", " ", symbol)))
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{place}: {quoted(symbol)} is not a Hall symbol") from error


def _named(text: str, code: str | None, cell: tuple[float, ...], place: str) -> list[gemmi.SpaceGroup]:
    """code : the file's ``_space_group_IT_coordinate_system_code``, which stands in for a suffix that fits."""
    name = GroupName.of(text)
    if code and not name.suffix:
        readings = (replace(name, suffix=suffix) for suffix in (code.lower(), code[0]))
        name = next((reading for reading in readings if reading.group(cell)), name)
    group = name.group(cell)
    if group is None:
        raise InputError(f"{place}: unknown space group {quoted(text)}")
    if name.is_unusual(group):
        logger.warning(
            "%s: %s may mean a setting of the database's own; with no operations listed, it is read as %s",
            *(place, quoted(text), group.xhm()),
        )
    if group.ext not in "12" or name.origin:
        return [group]
    return [gemmi.SpaceGroup(f"{group.hm}:{choice}") for choice in "12"]


def _checked(ops: list[gemmi.Op], cell: tuple[float, ...], what: str) -> Operations:
    """The operations as arrays, if they form a group that keeps the cell's distances."""
    rotations = np.array([op.rot for op in ops]) / gemmi.Op.DEN
    shifts = np.array([op.tran for op in ops]) % gemmi.Op.DEN
    if (rotations != rotations.round()).any() or metric_misfit(rotations, cell) > METRIC_TOLERANCE:
        raise InputError(f"{what} contradicts the cell {' '.join(f'{value:g}' for value in cell)}")
    matrices = np.concatenate([rotations.astype(np.int64), shifts[:, :, None]], axis=2)
    known = {matrix.tobytes() for matrix in matrices}
    for first in matrices:
        products = first[:, :3] @ matrices
        products[:, :, 3] = (products[:, :, 3] + first[:, 3]) % gemmi.Op.DEN
        if any(product.tobytes() not in known for product in products):
            raise InputError(f"{what} is not a whole group: some of its operations are missing")
    return matrices[:, :, :3], shifts / gemmi.Op.DEN
