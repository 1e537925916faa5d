import numpy as np
import pytest
import tifffile
from PIL import Image

from rltphase.base.errors import InputError
from rltphase.data import images
from rltphase.data.images import read_images
from rltphase.data.load import load
from tests.data.writers import CALIBRATION, HKL, disc_images, dm3_bytes

IMAGES = disc_images(rows=5, columns=6)


@pytest.mark.parametrize("kind", [np.uint16, np.float32])
@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate"])
def test_a_tiff_that_libtiff_has_compressed(tmp_path, compression, kind):
    first, *others = (Image.fromarray(image) for image in IMAGES.astype(kind))
    first.save(tmp_path / "a.tif", save_all=True, append_images=others, compression=compression)
    np.testing.assert_array_equal(read_images(tmp_path / "a.tif"), IMAGES)


@pytest.mark.parametrize("compression", ["lzw", "zstd"])
def test_a_tiff_with_a_predictor_for_floats(tmp_path, compression):
    tifffile.imwrite(tmp_path / "a.tif", IMAGES, compression=compression, predictor=True)
    np.testing.assert_array_equal(read_images(tmp_path / "a.tif"), IMAGES)


@pytest.mark.parametrize("discs", [3, 4])
@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("keywords", [{"photometric": "rgb", "planarconfig": "separate"}, {"imagej": True}])
def test_three_or_four_discs_are_not_colours(tmp_path, discs, kind, keywords):
    """The first keywords are what tifffile assumes for such a stack."""
    stack = (IMAGES[:discs] % 251).astype(kind)
    tifffile.imwrite(tmp_path / "a.tif", stack, **keywords)
    np.testing.assert_array_equal(read_images(tmp_path / "a.tif"), stack)


def test_a_photograph_is_refused_however_its_colours_are_laid_out(tmp_path):
    Image.new("RGB", (6, 5)).save(tmp_path / "a.tif")
    planes = np.zeros((3, 5, 6), dtype=np.uint8)
    tifffile.imwrite(tmp_path / "b.tif", planes, photometric="rgb", planarconfig="separate", metadata=None)
    for name in ("a.tif", "b.tif"):
        with pytest.raises(InputError, match="colour"):
            read_images(tmp_path / name)


def test_booleans_axes_of_length_one_and_thumbnails(tmp_path):
    tifffile.imwrite(tmp_path / "mask.tif", IMAGES[0] > 20)
    np.testing.assert_array_equal(read_images(tmp_path / "mask.tif"), IMAGES[:1] > 20)
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(np.zeros((2, 2, 3), dtype=np.uint8), subfiletype=1, photometric="rgb")
        tiff.write(IMAGES[:, None], photometric="minisblack")
    np.testing.assert_array_equal(read_images(tmp_path / "a.tif"), IMAGES)


def test_one_of_several_datasets_of_a_micrograph_must_be_chosen(tmp_path):
    pytest.importorskip("rsciio")
    (tmp_path / "a.dm3").write_bytes(dm3_bytes(IMAGES + 1, IMAGES))
    np.save(tmp_path / "hkl.npy", HKL)
    options = CALIBRATION | {"reflections": tmp_path / "hkl.npy"}
    for choice, cause in {None: r"2 datasets; give --dm-dataset .*2 'scan B' \(5, 5, 6\)", 3: "no dataset '3'"}.items():
        with pytest.raises(InputError, match=cause):
            load(tmp_path / "a.dm3", **options, dm_dataset=choice)
    for choice in (2, "2", "Scan b"):
        dataset = load(tmp_path / "a.dm3", **options, dm_dataset=choice)
        np.testing.assert_array_equal(dataset.intensity, IMAGES.reshape(5, -1).T)


def test_a_large_micrograph_is_read_alike(tmp_path, monkeypatch):
    pytest.importorskip("rsciio")
    monkeypatch.setattr(images, "MAX_VALUES", 1)
    (tmp_path / "a.dm3").write_bytes(dm3_bytes(IMAGES))
    np.testing.assert_array_equal(read_images(tmp_path / "a.dm3"), IMAGES)


@pytest.mark.parametrize(
    "name", ["a.npy", "a.npz", "a.tif", "a.dm3", "long.npy", "set", "scan/a.raw", "scan/a.MIB", "scan/a.hdr", "scan"]
)
def test_raw_detector_frames_are_told_apart_before_any_flag_is_asked_for(tmp_path, name):
    if name == "a.dm3":
        pytest.importorskip("rsciio")
    frames = np.ones((2, 2, 5, 5), dtype=np.uint16)
    np.save(tmp_path / "a.npy", frames)
    np.savez(tmp_path / "a.npz", note="a scan", frames=frames)
    tifffile.imwrite(tmp_path / "a.tif", frames)
    (tmp_path / "a.dm3").write_bytes(dm3_bytes(frames))
    (tmp_path / "scan").mkdir()
    np.save(tmp_path / "set_Store_Larbed.npy", frames)
    np.save(tmp_path / "long.npy", np.ones((128 * 128, 2, 2), dtype=np.uint8))
    tifffile.imwrite(tmp_path / "scan/preview.tif", frames[0, 0])
    for file in ("a.raw", "a.MIB", "a.hdr"):
        frames.tofile(tmp_path / "scan" / file)
    with pytest.raises(InputError, match=r"raw detector frames.*integrated first.*PyLARBED"):
        load(tmp_path / name)
