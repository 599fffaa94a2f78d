"""Archives of arrays with a JSON header."""

import numpy as np
import pytest

from tncorr.common.files import ArchiveWriter, open_archive


@pytest.fixture
def path(tmp_path):
    archive = ArchiveWriter()
    header = {"a": archive.add(np.arange(3)), "b": archive.add(np.eye(2))}
    archive.write(tmp_path / "archive", header)
    return tmp_path / "archive"


def test_an_archive_has_the_bytes_of_format_1(path, tmp_path):
    header = np.frombuffer(b'{"a": "array0", "b": "array1"}', np.uint8)
    np.savez(tmp_path / "plain.npz", header=header, array0=np.arange(3), array1=np.eye(2))
    assert path.read_bytes() == (tmp_path / "plain.npz").read_bytes()
    with open_archive(path, if_damaged="damaged") as (header, arrays):
        np.testing.assert_array_equal(arrays[header["b"]], np.eye(2))


def test_a_header_that_lacks_an_entry_counts_as_damage(path):
    with (
        pytest.raises(ValueError, match="damaged"),
        open_archive(path, if_damaged="damaged") as (header, _),
    ):
        header["c"]


def test_a_missing_file_does_not_count_as_damage(tmp_path):
    with pytest.raises(FileNotFoundError), open_archive(tmp_path / "none", if_damaged="damaged"):
        pass
