"""The paths' Cramér-Rao bound, against a literal Fisher information."""

import math

import pytest
import torch

from dmatorch import DMA, LorentzianBeamformer, waveguide_response
from dmatorch.analysis import path_bound
from dmatorch.system import Paths, designs

LIGHT = 299_792_458.0
# Azimuth, elevation, distance, delay in ns, and the gain's two parts, for two paths.
TRUE = torch.tensor([[0.5, -0.3, 0.4, 1.0, 1.0, 0.5], [-0.2, 0.4, 0.9, 1.3, -0.3, 0.2]]).double()


def as_paths(x):
    azimuth, elevation, distance, delay, *gain = x.unbind(-1)
    place = {"azimuth": azimuth, "elevation": elevation, "distance": distance}
    return Paths(**place, delay=1e-9 * delay, gain=torch.complex(*gain))


def literal_channel(dma, x):
    azimuth, elevation, r, delay, real, imaginary = x[..., None, None].unbind(1)
    along, up = dma.positions.unbind(-1)
    sideways, ahead = r * azimuth.sin() * elevation.cos(), r * azimuth.cos() * elevation.cos()
    extra = ((sideways - along) ** 2 + (r * elevation.sin() - up) ** 2 + ahead**2).sqrt() - r
    f = dma.frequencies[:, None]
    turns = f * extra / LIGHT + (f - f.mean()) * delay * 1e-9
    return ((real + 1j * imaginary) * torch.exp(-2j * math.pi * turns)).sum(0)


def test_it_is_the_inverse_of_the_fisher_information():
    m = waveguide_response((4, 14), dtype=torch.complex128)
    hardware = {"quality_factor": 20, "num_chains": 2, "element_noise": 0.3}
    dma = DMA((4, 14), waveguide=m, frequencies=[27.5e9, 27.9e9, 28.6e9], **hardware)
    F = designs.random_phases(5, 56, generator=torch.Generator().manual_seed(0), dtype=m.dtype)
    torch.testing.assert_close(as_paths(TRUE).channel(dma), literal_channel(dma, TRUE))

    def jacobian(function):
        return torch.func.jacfwd(lambda x: torch.view_as_real(function(x)))(TRUE).reshape(-1, 12)

    J = jacobian(lambda x: dma(F).whitened().apply(literal_channel(dma, x) * m))
    covariance = torch.linalg.inv(2 / 0.01 * J.T @ J)
    azimuth, elevation, distance, delay, *gain = covariance.diagonal().view(2, 6).unbind(-1)
    of_channel = jacobian(lambda x: literal_channel(dma, x) * m)
    expected = {
        "azimuth": azimuth,
        "elevation": elevation,
        "distance": distance,
        "delay": 1e-18 * delay,
        "gain": sum(gain),
        "position": distance + TRUE[:, 2] ** 2 * (elevation + azimuth * TRUE[:, 1].cos() ** 2),
        "effective_channel": (of_channel @ covariance @ of_channel.T).trace(),
    }
    bound = path_bound(as_paths(TRUE), dma, F, noise_variance=0.01)
    for name, value in expected.items():
        torch.testing.assert_close(getattr(bound, name), value, rtol=1e-6, atol=0)


def test_what_cannot_be_resolved_has_no_finite_bound_and_batches_broadcast():
    x = torch.cat([TRUE, TRUE[:1] * torch.tensor([1, 1, 1, 1, 0, 0])])
    x[1, 2] = math.inf
    F = designs.random_phases(
        16, 64, batch_shape=(3, 1), generator=torch.Generator().manual_seed(0)
    )
    bound = path_bound(as_paths(x), DMA((1, 64)), F, noise_variance=torch.tensor([1.0, 2.0]))
    assert bound.elevation.isinf().all()
    assert bound.delay.isinf().all()
    assert bound.azimuth[0, 0].isfinite().tolist() == [True, True, False]
    assert bound.distance[0, 0].isfinite().tolist() == [True, False, False]
    alone = path_bound(as_paths(x[:2]), DMA((1, 64)), F[2, 0], noise_variance=2.0)
    torch.testing.assert_close(bound.azimuth[2, 1, :2], alone.azimuth)
    torch.testing.assert_close(bound.effective_channel[2, 1], alone.effective_channel)


def test_f_learns_to_locate_users_that_it_was_not_trained_on():
    generator, dma = torch.Generator().manual_seed(0), DMA((1, 64))
    beamformer = LorentzianBeamformer(6, 64, generator=generator)

    def loss():
        u = torch.rand(64, 1, 6, generator=generator) * torch.tensor([0.1, 0, 1, 0, 0, 0])
        users = as_paths(u + torch.tensor([0.4, 0, 1, 0, 1, 0]))
        return path_bound(users, dma, beamformer(), noise_variance=1.0).position.log10().mean()

    before, optimiser = loss().item(), torch.optim.Adam(beamformer.parameters(), lr=0.2)
    for _ in range(30):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    assert loss().item() < before - 1


def test_weights_of_another_array_are_refused():
    F = designs.random_phases(4, 8)
    with pytest.raises(ValueError, match="N = 64"):
        path_bound(as_paths(TRUE), DMA((1, 64)), DMA((1, 8))(F), noise_variance=1.0)
