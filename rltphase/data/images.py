"""Image files: TIFF, NumPy and DigitalMicrograph."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rltphase.base.arrays import FloatArray
from rltphase.base.errors import InputError, import_optional
from rltphase.base.text import opened, quoted
from rltphase.data.arrays import damage_reported, npy_shape, read_npy
from rltphase.data.limits import MAX_DISCS, MAX_FILE_BYTES, MAX_VALUES, check_size

logger = logging.getLogger(__name__)

TIFF_SUFFIXES = (".tif", ".tiff")
MICROGRAPH_SUFFIXES = (".dm3", ".dm4")
IMAGE_SUFFIXES = (".npy", *TIFF_SUFFIXES, *MICROGRAPH_SUFFIXES)
FRAME_SUFFIXES = (".raw", ".mib", ".blo", ".emd", ".h5", ".hdf5", ".hspy")
"""What pixelated detectors and their software write."""
FRAME_HEADER_SUFFIXES = (".hdr", ".xml")
"""What Merlin and EMPAD write beside their frames."""

INTEGRATE_FIRST = (
    "the spots must be integrated first, into one image for each reflection, "
    "with PyLARBED or the microscope's acquisition software"
)


def raw_frames(source: object, evidence: str) -> InputError:
    """The error for a diffraction pattern at each tilt, given in place of an image for each disc."""
    return InputError(f"{source} looks like raw detector frames ({evidence}); {INTEGRATE_FIRST}")


def read_images(path: Path, dm_dataset: str | None = None) -> FloatArray:
    """(images, rows, columns): a file's image or stack, in the narrowest float type that holds it exactly.

    dm_dataset : the number or the title of the dataset to read from a DigitalMicrograph file.
    """
    suffix = path.suffix.lower()
    if suffix in MICROGRAPH_SUFFIXES:
        images = _read_micrograph(path, dm_dataset)
    elif dm_dataset is not None:
        raise InputError(f"--dm-dataset cannot be used: {path} is not a DigitalMicrograph file")
    elif suffix == ".npy":
        _check_stack(npy_shape(path), path)
        images = read_npy(path)
    elif suffix in TIFF_SUFFIXES:
        images = _read_tiff(path)
    else:
        raise InputError(f"{path} is not an image file; the known kinds are {', '.join(IMAGE_SUFFIXES)}")
    if images.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold real numbers, not {images.dtype}")
    exact_in_single = np.can_cast(images.dtype, np.float32)
    return images.astype(np.float32 if exact_in_single else float, copy=False).reshape(-1, *images.shape[-2:])


def _check_stack(shape: tuple[int, ...], path: Path) -> None:
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"{path} must hold images, with the shape (discs, rows, columns), not {shape}")
    if sum(length > 1 for length in shape[:-2]) > 1:
        raise raw_frames(path, f"a {len(shape)}D array of the shape {shape}")
    if math.prod(shape[:-2]) > MAX_DISCS:
        raise raw_frames(path, f"{math.prod(shape[:-2]):,} images, too large for the limit of {MAX_DISCS:,} discs")
    check_size(math.prod(shape[:-2]), math.prod(shape[-2:]), path)


def _read_tiff(path: Path) -> NDArray[Any]:
    import tifffile

    with (
        opened(path, max_bytes=MAX_FILE_BYTES) as file,
        damage_reported(str(path), "is not a readable TIFF file"),
        _complaints_raised("tifffile"),
        tifffile.TiffFile(file) as tiff,
    ):
        stacks = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series  # no thumbnails
        if not all(_holds_intensities(series.keyframe) for series in stacks):
            raise InputError(f"{path} is a colour or inverted TIFF; save the intensities as grey levels, black for 0")
        if "JPEG" in getattr(stacks[0].keyframe.compression, "name", ""):
            logger.warning("%s is compressed as JPEG, which may have changed its intensities", path)
        shapes = {series.shape for series in stacks}
        if len(shapes) != 1:
            raise InputError(f"the images in {path} differ in size: {', '.join(map(str, sorted(shapes)))}")
        _check_stack(shapes.pop() if len(stacks) == 1 else (len(stacks), *shapes.pop()), path)
        return stacks[0].asarray() if len(stacks) == 1 else np.stack([series.asarray() for series in stacks])


def _holds_intensities(page: Any) -> bool:
    from tifffile import PHOTOMETRIC, PLANARCONFIG

    if page.samplesperpixel > 1 and page.planarconfig != PLANARCONFIG.SEPARATE:
        return False
    if page.photometric == PHOTOMETRIC.RGB:  # tifffile stores three or four images as the planes of a colour one
        return bool(page.is_shaped or page.bitspersample != 8)
    if page.photometric == PHOTOMETRIC.MINISWHITE:  # and calls an array of booleans inverted
        return bool(page.is_shaped and page.bitspersample == 1)
    return page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE)


@contextmanager
def _complaints_raised(library: str) -> Iterator[None]:
    """tifffile logs a broken chain of pages and returns what it has, which would lose discs in silence."""

    def stop(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())
        return True

    logging.getLogger(library).addFilter(stop)
    try:
        yield
    finally:
        logging.getLogger(library).removeFilter(stop)


def _read_micrograph(path: Path, choice: str | None) -> NDArray[Any]:
    reader = import_optional("rsciio.digitalmicrograph", package="rosettasciio", purpose=f"reading {path.suffix} files")
    with opened(path, max_bytes=MAX_FILE_BYTES), damage_reported(str(path), "is not a readable DigitalMicrograph file"):
        # A file that may be beyond the limits shows its shapes before it is loaded.
        lazy = path.stat().st_size > MAX_VALUES and find_spec("dask") is not None
        data = _chosen_dataset(reader.file_reader(str(path), lazy=lazy), choice, path)
        _check_stack(data.shape, path)
        return np.asarray(data)


def _chosen_dataset(datasets: list[dict[str, Any]], choice: str | None, path: Path) -> Any:
    titles = {number: str(item["metadata"]["General"].get("title", "")) for number, item in enumerate(datasets, 1)}
    numbers = list(titles)
    if choice is not None:
        numbers = [n for n in titles if str(n) == choice] or [n for n in titles if titles[n].lower() == choice.lower()]
    if len(numbers) == 1:
        return datasets[numbers[0] - 1]["data"]
    listed = ", ".join(f"{n} {quoted(titles[n], 30)} {datasets[n - 1]['data'].shape}" for n in list(titles)[:12])
    problem = f"{len(numbers)} datasets" if choice is None or numbers else f"no dataset {quoted(choice)}"
    raise InputError(f"{path} holds {problem}; give --dm-dataset the number or the title of one: {listed}")
