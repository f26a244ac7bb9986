"""Fixed training matrices `F (P, N)` to compare a learned one with."""

import math
from collections.abc import Sequence

import torch

from dmatorch._core import limits
from dmatorch._core.checks import check_complex_dtype, check_count
from dmatorch.system._waveguide import uniform_phases

__all__ = ["dft_phases", "hadamard", "lorentzian", "random_phases", "truncated_dft"]


def lorentzian(phases: torch.Tensor) -> torch.Tensor:
    """The weights (j + exp(jφ)) / 2 of real `phases` φ in radians."""
    if phases.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"phases must be float32 or float64, got {phases.dtype}")
    return torch.add(0.5j, torch.complex(phases.cos(), phases.sin()), alpha=0.5)


def random_phases(
    num_states: int,
    num_elements: int,
    *,
    batch_shape: Sequence[int] = (),
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
) -> torch.Tensor:
    """The paper's design `(*batch_shape, P, N)`: Lorentzian, with independent uniform phases."""
    size = (*batch_shape, *_checked(num_states, num_elements, math.prod(batch_shape)))
    return lorentzian(uniform_phases(size, generator, check_complex_dtype(dtype).to_real()))


def dft_phases(
    num_states: int, num_elements: int, *, dtype: torch.dtype = torch.complex64
) -> torch.Tensor:
    """Lorentzian weights with the phases of columns 1 to N of the P-point DFT."""
    angles = _dft_angles(num_states, num_elements, first_column=1)
    return lorentzian(angles).to(check_complex_dtype(dtype))


def hadamard(
    num_states: int, num_elements: int, *, dtype: torch.dtype = torch.complex64
) -> torch.Tensor:
    """Elements on (j) or off (0) as in columns 1 to N of Sylvester's Hadamard matrix.

    >>> hadamard(4, 2).imag
    tensor([[1., 1.],
            [0., 1.],
            [1., 0.],
            [0., 0.]])
    """
    P, N = _checked(num_states, num_elements)
    if P & (P - 1):
        raise ValueError(f"a Hadamard design needs num_states to be a power of two, got {P}")
    # An entry is −1 if its row and its column share an odd number of bits.
    shared, on = torch.arange(P)[:, None] & torch.arange(1, N + 1), torch.ones(P, N).bool()
    for bit in range(P.bit_length()):
        on ^= (shared >> bit & 1).bool()
    return 1j * on.to(check_complex_dtype(dtype))


def truncated_dft(
    num_states: int, num_elements: int, *, dtype: torch.dtype = torch.complex64
) -> torch.Tensor:
    """The paper's benchmark: the first N columns of the P-point DFT, so that FᴴF = P·I.

    Its entries have unit modulus and are not Lorentzian: no DMA can send it.
    """
    angles = _dft_angles(num_states, num_elements, first_column=0)
    return torch.exp(1j * angles).to(check_complex_dtype(dtype))


def check_size(num_states: int, num_elements: int) -> tuple[int, int]:
    """A training matrix's `(P, N)`."""
    return check_count("num_states", num_states), check_count("num_elements", num_elements)


def _checked(num_states: int, num_elements: int, frames: int = 1) -> tuple[int, int]:
    P, N = check_size(num_states, num_elements)
    limits.check_size("the training matrices", frames=frames, states=P, elements=N)
    return P, N


def _dft_angles(num_states: int, num_elements: int, first_column: int) -> torch.Tensor:
    P, N = _checked(num_states, num_elements)
    steps = torch.outer(torch.arange(P), first_column + torch.arange(N)) % P
    return -2 * math.pi / P * steps.double()
