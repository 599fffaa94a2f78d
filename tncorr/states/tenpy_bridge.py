"""Tensors from TeNPy's `MPS`, which is read through its own methods and never imported."""

from typing import Any

import numpy as np

from tncorr.common import checks
from tncorr.common.arrays import Array


def is_tenpy_mps(value: Any) -> bool:
    return hasattr(value, "get_B") and hasattr(value, "bc") and hasattr(value, "sites")


def tenpy_tensors(mps: Any, name: str) -> list[Array]:
    """Return the tensors of a finite MPS, with the axes (left bond, site, right bond).

    Its attribute `norm` is left out, as it is from TeNPy's own mean values.
    """
    if mps.bc != "finite":
        raise ValueError(f"{name} is a TeNPy MPS with bc={mps.bc!r}: only a finite one is a state")
    if set(mps.get_B(0, form=None).get_leg_labels()) != {"vL", "p", "vR"}:
        raise ValueError(
            f"{name} is a TeNPy MPS with further legs, such as a purification: give a plain MPS, "
            "or use thermal_state()"
        )
    tensors = []
    for index, site in enumerate(mps.sites):
        tensor = _with_schmidt_values(mps, index).transpose(["vL", "p", "vR"]).to_ndarray()
        tensors.append(checks.complex_array(tensor, name)[:, _levels(site, name)])
    return tensors


def _with_schmidt_values(mps: Any, index: int) -> Any:
    """Return a site's tensor, with the Schmidt values on its left that its neighbour lacks."""
    if any(form is None for form in mps.form[max(index - 1, 0) : index + 1]):
        return mps.get_B(index, form=None)
    held_by_neighbour = mps.form[index - 1][1] if index else 1.0
    return mps.get_B(index, form=(1.0 - held_by_neighbour, None))


def _levels(site: Any, name: str) -> Array:
    """Return TeNPy's index of each of our levels.

    Our order is that of the site without charges, except that a spin runs from m = S down.
    """
    kinds = {kind.__name__ for kind in type(site).__mro__}
    if "GroupedSite" in kinds:
        raise ValueError(f"{name} has grouped sites: call its group_split() first")
    if kinds & {"SpinSite", "SpinHalfSite"}:
        return np.argsort(-site.Sz.to_ndarray().diagonal().real)
    return np.argsort(site.perm)
