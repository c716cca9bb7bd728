import pytest

from spinqsd_tn.systems import read_nuclei


@pytest.fixture
def read(tmp_path):
    def read(text, reader=read_nuclei, **keywords):
        (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        return reader(tmp_path / "file", **keywords)

    return read
