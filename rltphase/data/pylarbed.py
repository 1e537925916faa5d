"""The three ``.npy`` files that PyLARBED saves."""

import math
from pathlib import Path

import numpy as np

from rltphase.base.arrays import FloatArray
from rltphase.base.errors import InputError
from rltphase.data.arrays import npy_shape
from rltphase.data.dataset import Dataset
from rltphase.data.discs import CALIBRATION_NAMES, dataset_from_images, visible_entries
from rltphase.data.images import read_images
from rltphase.data.options import ReadOptions
from rltphase.data.stack import read_reflections

IMAGES, VARIANCE, REFLECTIONS = "_Store_Larbed.npy", "_Store_LarbedVariance.npy", "_g_vectors.npy"


def find_prefix(source: Path) -> Path | None:
    """The path that a set's names start with, given that path, one of the files, or a folder with one set."""
    if source.is_dir():
        sets = [file for file in visible_entries(source) if file.name.endswith(IMAGES)]
        if len(sets) > 1:
            raise InputError(f"{source} holds several sets ({', '.join(file.name for file in sets)}); give one of them")
        return find_prefix(sets[0]) if sets else None
    for ending in (IMAGES, VARIANCE, REFLECTIONS):
        if source.name.endswith(ending) and source.name != ending:
            return source.with_name(source.name.removesuffix(ending))
    return source if not source.exists() and Path(f"{source}{IMAGES}").exists() else None


def read_pylarbed(prefix: Path, options: ReadOptions) -> Dataset:
    """PyLARBED stores no calibration, so the options give all of it."""
    images = read_images(Path(f"{prefix}{IMAGES}"), options.dm_dataset)
    stored = {"reflections": f"{prefix}{REFLECTIONS}"}
    calibration = options.completed(stored, ("reflections", *CALIBRATION_NAMES), f"{prefix}{IMAGES}")
    hkl = read_reflections(Path(calibration["reflections"]))
    sigma = _read_sigma(Path(f"{prefix}{VARIANCE}"), images.shape)
    return dataset_from_images(images, hkl, calibration, options, name=prefix.name, sigma=sigma)


def _read_sigma(path: Path, shape: tuple[int, ...]) -> FloatArray | None:
    """The file is an empty array unless variances were asked for. A negative variance counts as unknown."""
    if not path.exists() or not math.prod(npy_shape(path)):
        return None
    if npy_shape(path) != shape:
        raise InputError(f"{path} has the shape {npy_shape(path)}, but the images have {shape}")
    variance = read_images(path)
    variance[variance < 0] = np.nan
    return np.sqrt(variance, out=variance)
