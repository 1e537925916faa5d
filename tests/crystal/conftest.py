import pytest

from rltphase.crystal.cif import read_cif


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "a.cif").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_cif(tmp_path / "a.cif")

    return read
