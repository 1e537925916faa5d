"""Other programs' files, written here from their descriptions and without the package's help."""

import struct

import numpy as np

CELL = (5.65, 5.65, 5.65, 90.0, 90.0, 90.0)
HKL = np.array([[-1, -1, 1], [0, 0, -2], [0, 0, 0], [1, 1, 1], [2, 2, 10]])
CALIBRATION = {
    "cell": CELL,
    "zone_axis": (-1, 1, 0),
    "x_axis": (1, 1, 0),
    "voltage_kv": 200,
    "tilt_step_mrad": 2.0,
    "rotation_deg": 0,
    "mirror": False,
}

CIF = """\
data_GaAs
# measured at 20 °C, in Å
_cell_length_a 5.65
_cell_length_b 5.65
_cell_length_c 5.65(2)
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'F -4 3 m'
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_B_iso_or_equiv
_atom_site_occupancy
Ga1 Ga 0 0 0 0.6 1
As1 As 0.25 0.25 0.25 0.4 0.9
"""

FORTRAN_INPUT = """\
# Felix, radius in Å^-1
IByteSize                 = 2
IPixelCount               = 3
ROuterConvergenceAngle    = 0.75
IIncidentBeamDirection    = [-1,1,0]
IXDirection               = [1,1,0]
INormalDirection          = [-1,1,0]
RAcceleratingVoltage (kV) = 200.0
IAtomicSites              = (1,2)
"""

PYTHON_INPUT = """\
Some prose comes first:
    Convergence Angle, H
    a mode = a letter
image_radius            = 3
convergence_angle       = 0.75  # in Å^-1
incident_beam_direction = [-1, 1, 0]
x_direction             = [1, 1, 0]
accelerating_voltage_kv = 200.0
refine_mode             = 'H'
"""

CSV = """\
# GaAs, a = 5.65 Å
# cell: 5.65 5.65 5.65 90 90 90
# zone_axis: -1 1 0
# x_axis: 1 1 0
# voltage_kv: 200.0
h,k,l,tilt_x_mrad,tilt_y_mrad,intensity,sigma
1,1,1,1.746,0.0,0.0213,0.001
1,1,1,-2.5,3.25,1.5e-3,0.002
0,0,-2,-2.5,3.25,1234.5,0.003
0,0,-2,1.746,-0.0,,
0,0,0,1.746,0.0,0.875,0.004
"""


def disc_images(rows=6, columns=6):
    """Pixel (row, column) of disc n holds 1000 n + 10 row + column."""
    disc, row, column = np.indices((len(HKL), rows, columns))
    return 1000.0 * disc + 10 * row + column


def disc_name(hkl, suffix):
    return "GaAs_{:+d}{:+d}{:+d}{}".format(*hkl, suffix)


def write_felix(folder, text=FORTRAN_INPUT, subfolder="LR_6x6", suffix=".img"):
    (folder / subfolder).mkdir(parents=True)
    (folder / "felix.inp").write_text(text, encoding="utf-8")
    (folder / "felix.cif").write_text(CIF, encoding="utf-8")
    for hkl, image in zip(HKL, disc_images(), strict=True):
        data = dm3_bytes(image) if suffix == ".dm3" else image.astype("<f8").tobytes()
        (folder / subfolder / disc_name(hkl, suffix)).write_bytes(data)
    return folder


def dm3_bytes(*images):
    """A DigitalMicrograph 3 file: a tree of tags, big-endian in its structure and little-endian in its values."""
    root = _dm3_group({"ImageList": [_dm3_image(image, f"scan {'ABC'[n]}") for n, image in enumerate(images)]})
    return struct.pack(">III", 3, len(root), 1) + root + bytes(8)


def _dm3_image(image, title):
    axis = {"Origin": np.float32(0), "Scale": np.float32(1), "Units": np.array([], dtype="<u2")}
    data = {
        "Calibrations": {"Dimension": [axis] * image.ndim},
        "Data": image.astype("<f4").ravel(),
        "DataType": np.uint32(2),
        "Dimensions": [np.uint32(length) for length in image.shape[::-1]],
        "PixelDepth": np.uint32(4),
    }
    return {"ImageData": data, "ImageTags": {}, "Name": np.frombuffer(title.encode("utf-16-le"), dtype="<u2")}


def _dm3_group(tags):
    entries = tags.items() if isinstance(tags, dict) else [("", value) for value in tags]
    data = struct.pack(">BBI", 0, 0, len(tags))
    for name, value in entries:
        is_group = isinstance(value, dict | list)
        data += struct.pack(">BH", 20 if is_group else 21, len(name)) + name.encode()
        data += _dm3_group(value) if is_group else _dm3_value(value)
    return data


def _dm3_value(value):
    code = {"uint16": 4, "uint32": 5, "float32": 6}[value.dtype.name]
    description = [20, code, value.size] if value.ndim else [code]
    return b"%%%%" + struct.pack(f">{len(description) + 1}I", len(description), *description) + value.tobytes()


def assert_same_dataset(found, expected):
    assert found.geometry == expected.geometry
    for name in ("hkl", "tilt_mrad", "intensity", "sigma"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)
