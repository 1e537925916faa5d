"""Disc images with a list of reflections: one file that holds a stack, or a folder with a file for each disc."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from rltphase.base.arrays import IntArray
from rltphase.base.errors import InputError
from rltphase.base.text import parse_numbers, read_text
from rltphase.data.arrays import read_npy
from rltphase.data.dataset import Dataset
from rltphase.data.discs import (
    CALIBRATION_NAMES,
    dataset_from_images,
    disc_files,
    read_disc_files,
    stack_files,
    visible_entries,
)
from rltphase.data.images import IMAGE_SUFFIXES, read_images
from rltphase.data.limits import MAX_DISCS
from rltphase.data.options import ReadOptions
from rltphase.data.table import Table, miller_indices


def read_stack(path: Path, options: ReadOptions) -> Dataset:
    """In a folder, the names give the reflections (``NAME_+h+k+l.tif``), or else the order of the list's."""
    named = disc_files(path, IMAGE_SUFFIXES) if path.is_dir() else []
    read = partial(read_images, dm_dataset=options.dm_dataset)
    # The images come first: nobody should look up the calibration of a file that will be refused.
    if named:
        options.refuse("reflections", because="the names of the images give their reflections")
        images, hkl = read_disc_files(named, read)
        calibration = options.completed({}, CALIBRATION_NAMES, path)
    else:
        images = stack_files(image_files(path, options), read) if path.is_dir() else read(path)
        calibration = options.completed({}, ("reflections", *CALIBRATION_NAMES), path)
        hkl = read_reflections(Path(calibration["reflections"]))
    return dataset_from_images(images, hkl, calibration, options, name=path.resolve().stem)


def image_files(folder: Path, options: ReadOptions) -> list[Path]:
    """The folder's images, but for a mask or a list, in the order of their numbers: 2 before 10."""
    others = [Path(name).resolve() for name in (options.mask, options.reflections) if name is not None]
    files = [file for file in visible_entries(folder) if file.suffix.lower() in IMAGE_SUFFIXES]
    return sorted(
        (file for file in files if file.resolve() not in others),
        key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name.lower()),
    )


def read_reflections(path: Path) -> IntArray:
    """(n, 3): from an ``.npy`` array, a table with columns h, k and l, or three numbers a line, as in ``felix.hkl``."""
    if path.suffix.lower() == ".npy":
        values = read_npy(path, max_values=3 * MAX_DISCS)
        if values.shape[1:] != (3,) or values.dtype.kind not in "iuf":
            raise InputError(f"{path} must hold h, k and l, with the shape (reflections, 3), not {values.shape}")
        return miller_indices(values.astype(float), path)
    lines = read_text(path).split("\n")
    if any(map(_is_header, lines)):
        return miller_indices(Table(path, ["h", "k", "l"]).read(), path)
    rows: list[tuple[float, ...]] = []
    for number, line in enumerate(lines, start=1):
        text = line.partition("#")[0].replace('"', "").strip(" \t,;")
        is_title = not rows and re.search(r"[^\W\d_]{2}", text)
        if text and not is_title:
            rows.append(parse_numbers(text, 3, f"{path}, line {number}: a reflection"))
        if len(rows) > MAX_DISCS:
            raise InputError(f"{path} is too large: it lists more than {MAX_DISCS:,} reflections")
    if not rows:
        raise InputError(f"{path} lists no reflections; write h k l on each line")
    return miller_indices(np.array(rows), path)


def _is_header(line: str) -> bool:
    """A comment that merely mentions h, k and l is none."""
    words = set(re.findall(r"\w+", line.lower()))
    return words == set("hkl") or (words > set("hkl") and not line.startswith("#"))
