"""TeNPy's MPS as a state, judged by TeNPy's own mean values."""

import numpy as np
import pytest

import tncorr as tc

tenpy = pytest.importorskip("tenpy")
sites = tenpy.networks.site
N = 4


def entangled(site, levels):
    """A product state after a layer of random complex gates that conserve the site's charges."""
    mps = tenpy.MPS.from_product_state([site] * N, levels, unit_cell_width=N, dtype=complex)
    rng = np.random.default_rng(0)
    legs = [site.leg, site.leg, site.leg.conj(), site.leg.conj()]
    for first in (0, 2, 1, 0, 2):
        gate = tenpy.linalg.np_conserved.Array.from_func(
            lambda shape: rng.normal(size=(*shape, 2)) @ [1, 1j],
            legs,
            labels=["p0", "p1", "p0*", "p1*"],
        )
        mps.apply_local_op(first, gate, unitary=False)
    return mps


def hopping(c):
    return lambda i, j: c(i).dag() * c(j)


@pytest.mark.parametrize(
    ("site", "levels", "names", "ours"),
    [
        (sites.SpinHalfSite("Sz"), ["up", "down"], ("Sp", "Sm"), hopping(tc.Sm)),
        (sites.SpinHalfSite(None), ["up", "down"], ("Sz", "Sy"), lambda i, j: tc.Sz(i) * tc.Sy(j)),
        (sites.SpinSite(0.5, "Sz"), ["up", "down"], ("Sp", "Sm"), hopping(tc.Sm)),
        (sites.SpinSite(1.5, "parity"), ["up", "down"], ("Sp", "Sm"), hopping(tc.Sm)),
        (sites.FermionSite("N"), ["full", "empty"], ("Cd", "C"), hopping(tc.fermion)),
        (sites.BosonSite(4, "parity"), ["1", "2"], ("Bd", "B"), hopping(tc.destroy)),
    ],
)
@pytest.mark.parametrize("form", ["B", "A", "C", ["A", "G", "B", "Th"]], ids=str)
def test_operators_mean_the_same_in_both(site, levels, names, ours, form):
    mps = entangled(site, levels * (N // 2))
    expected = mps.correlation_function(*names).ravel()
    mps.convert_form(form)
    found = tc.expect([ours(i, j) for i in range(N) for j in range(N)], mps)
    assert found == pytest.approx(expected, abs=1e-10)


def test_a_correlator_takes_one():
    mps = entangled(sites.SpinHalfSite("Sz"), ["up", "down"] * 2)
    found = tc.operator_correlator(tc.Model(N, hamiltonian=tc.X(0)), mps, (tc.Sz(0), 0.4))
    assert found.values == pytest.approx(np.cos(0.8) * mps.expectation_value("Sz")[0], abs=1e-4)


def test_other_kinds_are_refused():
    pair = [sites.SpinHalfSite("Sz")] * 2
    infinite = tenpy.MPS.from_product_state(pair, ["up", "down"], "infinite", unit_cell_width=2)
    purified = tenpy.networks.purification_mps.PurificationMPS.from_infiniteT(
        pair, unit_cell_width=2
    )
    grouped = entangled(pair[0], ["up", "down"] * 2)
    grouped.group_sites(2)
    for mps, message in (infinite, "finite"), (purified, "purification"), (grouped, "grouped"):
        with pytest.raises(ValueError, match=message):
            tc.expect(tc.Sz(0), mps)
