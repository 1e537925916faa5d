"""One way in for every kind of dataset."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from rltphase.base.errors import InputError
from rltphase.base.files import PathLike, file_and_block
from rltphase.crystal.cif_block import is_cif
from rltphase.data.csv import read_csv
from rltphase.data.dataset import Dataset
from rltphase.data.discs import oriented, visible_entries
from rltphase.data.felix import find_input_file, read_felix
from rltphase.data.images import FRAME_HEADER_SUFFIXES, FRAME_SUFFIXES, IMAGE_SUFFIXES, raw_frames
from rltphase.data.model import bundled_models
from rltphase.data.npz import read_npz
from rltphase.data.options import ReadOptions
from rltphase.data.pylarbed import find_prefix, read_pylarbed
from rltphase.data.selection import apply_selection
from rltphase.data.stack import image_files, read_stack

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
KINDS = "an .npz or .csv file, a Felix folder, a PyLARBED set, or disc images (TIFF, .npy, .dm3)"


def load(source: PathLike, **options: Any) -> Dataset:
    """Read a dataset: an ``.npz`` or ``.csv`` file, a Felix folder, a PyLARBED set, or a stack of disc images.

    The keywords, which are the fields of ``ReadOptions``, supply what the format lacks, and mask and bin the data.
    """
    settings = ReadOptions.from_keywords(options)
    try:
        return apply_selection(_read(Path(source), settings), settings)
    except OSError as error:  # from merely looking at a path, as when its name is too long
        raise InputError(f"cannot read {source}: {error.strerror}") from error


def _read(path: Path, options: ReadOptions) -> Dataset:
    if prefix := find_prefix(path):
        return read_pylarbed(prefix, options)
    if not file_and_block(path)[0].exists():
        models = f", and the bundled models are {', '.join(bundled_models())}" if str(path).isidentifier() else ""
        raise InputError(f"cannot read {path}: no such file or folder{models}")
    if is_cif(path):
        raise InputError(f"{path} is a crystal, not a dataset; simulate makes data from it, and --start refines it")
    if input_file := find_input_file(path):
        return read_felix(path, input_file, options)
    images = image_files(path, options) if path.is_dir() else [path] * (path.suffix.lower() in IMAGE_SUFFIXES)
    if len(images) < 2 and (frames := _frame_files(path)):  # a lone image beside them is a preview
        raise raw_frames(path, f"a {frames[0].suffix} file")
    if images:
        return read_stack(path, options)
    if path.is_dir() or path.suffix.lower() not in (".npz", *TABLE_SUFFIXES):
        reason = "holds no felix.inp and no images" if path.is_dir() else "has an unknown suffix"
        raise InputError(f"{path} {reason}; a dataset is {KINDS}")
    for_images = ("reflections", "dm_dataset", "tilt_step_mrad", "centre_px", "mask")
    options.refuse(*for_images, because=f"{path} lists tilts, not images")
    dataset = read_npz(path, options) if path.suffix.lower() == ".npz" else read_csv(path, options)
    if options.rotation_deg or options.mirror:
        return replace(dataset, tilt_mrad=oriented(dataset.tilt_mrad, options.rotation_deg or 0, bool(options.mirror)))
    return dataset


def _frame_files(path: Path) -> list[Path]:
    """The raw frames that ``path`` stands for: itself, those in it, or those beside a detector's header file."""
    if path.suffix.lower() in FRAME_HEADER_SUFFIXES:
        path = path.parent
    files = visible_entries(path) if path.is_dir() else [path]
    return [file for file in files if file.suffix.lower() in FRAME_SUFFIXES]
