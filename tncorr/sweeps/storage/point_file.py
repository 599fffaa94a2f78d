"""The file of one finished point, which is an archive as `common/files.py` describes it.

The header names the store and the point, lists the warnings, and describes each array.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tncorr.common.arrays import Array
from tncorr.common.files import ArchiveWriter, open_archive
from tncorr.sweeps.outputs import Field, Output
from tncorr.sweeps.recording import Alert
from tncorr.sweeps.task import PointOutcome


def write(path: Path, outcome: PointOutcome, store_id: str, index: int) -> None:
    archive = ArchiveWriter()
    outputs = {}
    for key, output in outcome.outputs.items():
        outputs[key] = {
            "variables": _encode_fields(output.variables, archive),
            "coordinates": _encode_fields(output.coordinates, archive),
        }
    header = {
        "store": store_id,
        "index": index,
        "tncorr_version": outcome.version,
        "warnings": outcome.warnings,
        "outputs": outputs,
    }
    archive.write(path, header)


def read(path: Path, store_id: str, index: int) -> PointOutcome:
    """Read a point. Raise ValueError if the file is damaged, or of another point or store."""
    with open_archive(path, if_damaged="is cut short or damaged") as (header, arrays):
        is_this_point = (header["store"], header["index"]) == (store_id, index)
        outputs = {}
        for key, output in header["outputs"].items():
            variables = _decode_fields(output["variables"], arrays)
            coordinates = _decode_fields(output["coordinates"], arrays)
            outputs[key] = Output(variables, coordinates)
        alerts = [Alert(*alert) for alert in header["warnings"]]
        outcome = PointOutcome(outputs, alerts, version=header["tncorr_version"])
    if not is_this_point:
        raise ValueError("belongs to another point or store")
    return outcome


def _encode_fields(fields: dict[str, Field], archive: ArchiveWriter) -> dict[str, Any]:
    """Return the fields as the header holds them, and add their arrays to the archive."""
    return {
        name: {"member": archive.add(field.data), "dims": field.dims, "attrs": field.attrs}
        for name, field in fields.items()
    }


def _decode_fields(encoded: dict[str, Any], arrays: Mapping[str, Array]) -> dict[str, Field]:
    return {
        name: Field(tuple(field["dims"]), arrays[field["member"]], field["attrs"])
        for name, field in encoded.items()
    }
