"""Writing a file so that a failure leaves the old one whole, and archives of arrays.

An archive is a NumPy `.npz` file without pickles, whose CRC-32 sums reveal damage. Its member
`header` is JSON in UTF-8, and refers to the other members by their names, `array0`, `array1`, …
"""

import io
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tncorr.common.arrays import Array


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block ends without an error."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file name")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class ArchiveWriter:
    """Collects the arrays that a header refers to, and writes them with that header."""

    def __init__(self) -> None:
        self._arrays: dict[str, Any] = {}

    def add(self, array: Array) -> str:
        """Keep the array, and return the name by which the header refers to it."""
        member = f"array{len(self._arrays)}"
        self._arrays[member] = array
        return member

    def write(self, path: str | os.PathLike[str], header: Mapping[str, Any]) -> None:
        header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, header=header_bytes, **self._arrays)


@contextmanager
def open_archive(
    path: str | os.PathLike[str], *, if_damaged: str
) -> Iterator[tuple[Any, Mapping[str, Array]]]:
    """Yield the header of an archive, and its arrays by name.

    A damaged file raises `ValueError(if_damaged)`. So does an error inside the block, which means
    that the header does not hold what its reader expects. A file that cannot be opened at all
    raises the usual `OSError`.
    """
    contents = io.BytesIO(Path(path).expanduser().read_bytes())
    try:
        with np.load(contents, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                raise ValueError("a checksum does not match")
            yield json.loads(archive["header"].tobytes()), archive
    except MemoryError:
        raise
    except Exception as error:  # Damage shows under many types.
        raise ValueError(if_damaged) from error
