"""Taking the Jordan–Wigner strings off channels for the Majorana basis, and putting them back."""

from collections.abc import Sequence

from tncorr.physics.superoperators import Channel, Superoperator
from tncorr.physics.symmetry import fermion_sign
from tncorr.physics.terms import PAULI_Z, Block, Term, Terms


def for_majorana_basis(superoperator: Superoperator) -> Superoperator:
    """Return the same map, to be realised in the Majorana basis. Odd jumps lose their strings."""
    channels = (_localised(channel, superoperator.dims) for channel in superoperator.channels)
    return Superoperator(superoperator.dims, tuple(channels))


def for_pauli_basis(superoperator: Superoperator) -> Superoperator:
    """Undo `for_majorana_basis`."""
    dims = superoperator.dims
    channels = (with_string(c, 0, dims)._replace(basis="pauli") for c in superoperator.channels)
    return Superoperator(dims, tuple(channels))


def with_string(channel: Channel, first: int, dims: Sequence[int] | dict[int, int]) -> Channel:
    """Give an odd jump the part of its string from the site `first` on."""
    if channel.basis != "majorana" or fermion_sign(channel.a) != -1:
        return channel
    modes = [site for site in range(first, channel.sites[0]) if dims[site] == 2]
    string = tuple(Block((site,), PAULI_Z) for site in modes)

    def extended(terms: Terms) -> Terms:
        return tuple(term._replace(blocks=string + term.blocks) for term in terms)

    return channel._replace(a=extended(channel.a), b=extended(channel.b))


def _localised(channel: Channel, dims: Sequence[int]) -> Channel:
    signs = fermion_sign(channel.a), fermion_sign(channel.b)
    if signs == (1, 1):
        return channel._replace(basis="majorana")
    if signs == (-1, -1):
        start = min(_string_end(term, dims) for term in channel.a + channel.b)
        stripped = channel._replace(a=_from(start, channel.a), b=_from(start, channel.b))
        # A jump that flips a spin has no string, and so gains one in the Majorana basis.
        if 2 not in dims[start : stripped.sites[0]]:
            return stripped._replace(basis="majorana")
    return channel._replace(basis="nonlocal majorana")


def _string_end(term: Term, dims: Sequence[int]) -> int:
    """Return the first site on which a term is not a plain string from the start of the chain."""
    end = 0
    for sites, matrix in term.blocks:
        if 2 in dims[end : sites[0]]:
            break
        if matrix != PAULI_Z:
            return sites[0]
        end = sites[0] + 1
    return end


def _from(start: int, terms: Terms) -> Terms:
    """Return the terms without their factors before the site `start`."""
    return tuple(
        term._replace(blocks=tuple(block for block in term.blocks if block.sites[0] >= start))
        for term in terms
    )
