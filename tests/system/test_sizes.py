"""Sizes that are each allowed, and absurd together, are refused before any work."""

import pytest
import torch

from dmatorch import DMA, LorentzianBeamformer, transmit
from dmatorch.system import Sensing, designs, random_waveguide


def ones(*size):
    return torch.ones(1, dtype=torch.complex64).expand(size)


def band(K):
    return torch.linspace(27e9, 29e9, K, dtype=torch.float64)


@pytest.mark.parametrize(
    "build",
    [
        lambda: DMA((128, 128), frequencies=band(65_536)),
        lambda: DMA((32, 32), frequencies=band(4096), quality_factor=50)(ones(1024, 1024)),
        lambda: DMA((32, 32), frequencies=band(4096)).steering(torch.zeros(1024), 0.0),
        lambda: LorentzianBeamformer(65_536, 16_384),
        lambda: designs.dft_phases(65_536, 16_384),
        lambda: designs.random_phases(64, 1024, batch_shape=(1_000_000,)),
        lambda: random_waveguide(16_384, batch_shape=(1_000_000,)),
        lambda: Sensing(ones(4096, 4096), num_chains=4096).matrix,
        lambda: transmit(ones(65_536, 1), ones(1), ones(65_536), ones(4, 1)),
    ],
)
def test_absurd_products_are_refused(build):
    with pytest.raises(ValueError, match="would be too large"):
        build()
