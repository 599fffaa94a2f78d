"""The folder in which a sweep keeps its finished points: format 1.

    sweep.json       the format, the store's random id, and the grid
    function.json    the function's fingerprint
    point-N.npz      one file for each finished point

Every file appears whole or not at all. A refused folder is left as it was.
"""

import json
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tncorr.common.alerts import warn
from tncorr.common.files import replacing
from tncorr.common.version import __version__
from tncorr.sweeps.grid import Grid
from tncorr.sweeps.storage import point_file
from tncorr.sweeps.storage.fingerprint import Fingerprint, differences, fingerprint
from tncorr.sweeps.task import PointOutcome

FORMAT = 1
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini", f".{'[0-9a-f]' * 32}.tmp")
"""A folder counts as empty with these files, which file managers and interrupted writes leave."""
_FAULTS_SHOWN = 3
_CHANGES_SHOWN = 5
_OTHER_FOLDER = "Nothing was changed: give this sweep a new folder as its store"


@dataclass(frozen=True)
class Store:
    """A folder of finished points, each of which carries the store's `id`."""

    folder: Path
    id: str

    def save(self, index: int, outcome: PointOutcome) -> None:
        point_file.write(self._path(index), outcome, self.id, index)

    def finished(self, grid: Grid) -> dict[int, PointOutcome]:
        """Read the stored points. A file that cannot be trusted is set aside, with a warning."""
        outcomes = {}
        faults = []
        for index in range(len(grid.points)):
            path = self._path(index)
            try:
                outcomes[index] = point_file.read(path, self.id, index)
            except FileNotFoundError:
                continue
            except ValueError as fault:
                path.rename(path.with_suffix(f".{uuid.uuid4().hex[:8]}.damaged"))
                faults.append(f"{path.name} ({grid.describe(index)}) {fault}")
        if faults:
            self._warn_of(faults)
        return outcomes

    def _warn_of(self, faults: list[str]) -> None:
        listing = "; ".join(faults[:_FAULTS_SHOWN])
        if len(faults) > _FAULTS_SHOWN:
            listing += f"; and {len(faults) - _FAULTS_SHOWN} more"
        warn(
            f"in the store {self.folder}, {listing}. Each such file is kept as *.damaged, and its "
            "point is computed again",
            UserWarning,
        )

    def _path(self, index: int) -> Path:
        return self.folder / f"point-{index}.npz"


def open_store(path: Any, grid: Grid, function: Callable[..., Any]) -> Store:
    """Create the store, or check that it is this sweep's."""
    folder = _make_folder(path)
    # Text tells 1 from 1.0 and True, and holds tuples, infinities and complex numbers.
    parameters = [[name, list(map(repr, values))] for name, values in grid.parameters.items()]

    if (folder / "sweep.json").exists():
        store_id, stored_parameters = _read_manifest(folder)
        # A store without points binds nobody: a first attempt with a typo can be corrected.
        if any(folder.glob("point-*.npz")):
            _check_grid(folder, stored_parameters, parameters)
            _check_function(folder, function)
            return Store(folder, store_id)
        if stored_parameters == parameters and _read_fingerprint(folder) == fingerprint(function):
            return Store(folder, store_id)
    else:
        _check_empty(folder)

    store = Store(folder, uuid.uuid4().hex)
    manifest = {
        "tncorr_sweep_format": FORMAT,
        "tncorr_version": __version__,
        "id": store.id,
        "grid": parameters,
    }
    _write_json(folder / "sweep.json", manifest)
    _write_json(folder / "function.json", fingerprint(function))
    return store


def _make_folder(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise TypeError(f"store must be the path of a folder, or None, not {path!r:.60}")
    folder = Path(path).expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the store {folder} is a file: give the name of a folder")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _check_empty(folder: Path) -> None:
    found = [file.name for file in folder.iterdir() if not _is_clutter(file)]
    if found:
        raise ValueError(
            f"{folder} is not the store of a sweep: it holds {min(found)} but no sweep.json. "
            + _OTHER_FOLDER
        )


def _is_clutter(file: Path) -> bool:
    return any(file.match(pattern) for pattern in _CLUTTER)


def _read_manifest(folder: Path) -> tuple[str, list[Any]]:
    """Return the store's id, and its grid as pairs of a name and its values."""
    manifest = _read_json(folder / "sweep.json")
    match manifest:
        case {"tncorr_sweep_format": int(version)} if version > FORMAT:
            raise ValueError(
                f"the store {folder} has the newer format {version}, and this tncorr reads up to "
                f"format {FORMAT}: upgrade to tncorr {manifest.get('tncorr_version')} or later"
            )
        case {"tncorr_sweep_format": 1, "id": str(store_id), "grid": list(grid)}:
            if all(map(_is_name_and_values, grid)):
                return store_id, grid
    raise ValueError(
        f"{folder / 'sweep.json'} is damaged, or is not from tncorr. {_OTHER_FOLDER}, or restore "
        "that file"
    )


def _is_name_and_values(entry: Any) -> bool:
    return isinstance(entry, list) and [type(item) for item in entry] == [str, list]


def _check_grid(folder: Path, stored: list[Any], given: list[Any]) -> None:
    if stored == given:
        return
    old = dict(stored)
    new = dict(given)
    if list(old) != list(new):
        change = f"its parameters are {list(old)}, not {list(new)}"
    else:
        name = next(name for name in old if old[name] != new[name])
        old_values = ", ".join(map(str, old[name]))
        new_values = ", ".join(map(str, new[name]))
        change = f"its {name} runs over [{old_values:.200}], not [{new_values:.200}]"
    raise ValueError(f"the store {folder} is from a different sweep: {change}. {_OTHER_FOLDER}")


def _check_function(folder: Path, function: Callable[..., Any]) -> None:
    """Raise ValueError if the stored points may have been computed by another function."""
    path = folder / "function.json"
    current = fingerprint(function)
    if not path.exists():
        warn(f"{path} is missing, so the stored points are taken as this function's", UserWarning)
        _write_json(path, current)
        return
    stored = _read_fingerprint(folder)
    if stored is None:
        raise _function_refused(f"{path} is damaged")
    changed = differences(stored, current)
    if not changed:
        return

    # Another version computes other last digits, so its digests of them say nothing.
    version = _read_json(folder / "sweep.json").get("tncorr_version")
    computed_parts = differences(current, fingerprint(function, computed=False))
    only_computed_changed = all(label in computed_parts and label in stored for label in changed)
    if version == __version__ or not only_computed_changed:
        listing = "; ".join(changed[:_CHANGES_SHOWN])
        raise _function_refused(
            f"the store {folder} is from a different sweep: its function differs in {listing}"
        )
    warn(
        f"the store {folder} is from tncorr {version}, whose computed states and results "
        f"differ in their last digits. So {'; '.join(changed)} cannot be compared, and the "
        "stored points are taken as this function's",
        UserWarning,
    )
    _write_json(path, {label: [*stored[label], *current[label]] for label in current})


def _function_refused(problem: str) -> ValueError:
    return ValueError(
        f"{problem}. {_OTHER_FOLDER}. Or, if you know that the stored points are right for this "
        "function, delete the store's function.json to keep them"
    )


def _read_fingerprint(folder: Path) -> Fingerprint | None:
    """Return the stored fingerprint, or None if it is missing or damaged."""
    stored = _read_json(folder / "function.json")
    intact = isinstance(stored, dict) and all(isinstance(part, list) for part in stored.values())
    return stored if intact else None


def _read_json(path: Path) -> Any:
    """Return the file's contents, or None if it is missing or is no JSON."""
    try:
        # Given bytes, `json` detects the encoding.
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def _write_json(path: Path, contents: Any) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(contents, indent=1) + "\n", encoding="ascii")
