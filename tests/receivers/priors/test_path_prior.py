"""PathPrior and polar SOMP on channels whose paths are known."""

import math
from dataclasses import replace

import pytest
import torch

from dmatorch import DMA, QAM, DMAParafacReceiver, OFDMReceiver, ResourceGrid, Scenario, transmit
from dmatorch.analysis import nmse_db, path_bound
from dmatorch.receivers.priors import GeometricPrior, PathPrior, PolarSOMPPrior, SOMPPrior
from dmatorch.system import Paths, Sensing, designs, waveguide_response
from dmatorch.system.channels import ClusteredChannels

BAND = 28e9 + 200e6 * (torch.arange(8, dtype=torch.float64) - 3.5)
ONE = torch.ones(1, dtype=torch.complex64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def array(shape=(1, 64), **options):
    m = 3j * waveguide_response(shape, attenuation=1)
    return DMA(shape, **{"waveguide": m, "frequencies": BAND} | options)


def three_paths(dma, dtype=torch.float32, **changes):
    """The last is a plane wave."""
    values = {
        "azimuth": [0.31, -0.9, -0.2],
        "elevation": [0.2, -0.1, 0.4] if dma.shape[0] > 1 else [0, 0, 0],
        "distance": [0.8, 1.3, math.inf],
        "delay": [0.0, 1.3e-9, 3.1e-9],
    }
    values = {name: torch.tensor(x, dtype=dtype) for name, x in (values | changes).items()}
    return Paths(**values, gain=torch.tensor([2j, -1, 0.5 + 0.3j], dtype=dtype.to_complex()))


def states(dma, P=24, **options):
    return designs.random_phases(P, dma.num_elements, generator=seeded(), **options)


def send(dma, H, A, noise, frames=1, seed=1):
    m, s = dma.waveguide.to(H), ONE.to(H)
    H = H.expand(frames, -1, -1) if H.ndim == 2 else H
    return transmit(H, m, s, A, noise_variance=noise, generator=seeded(seed)), H * m


def receive(prior, y, A, noise, depth=1):
    F = torch.ones(1, prior.dma.num_elements, dtype=y.dtype)
    layer = DMAParafacReceiver(F, depth, prior=prior).requires_grad_(False)
    return layer(y, ONE.to(y), training_matrix=A, noise_variance=noise)


UNEVEN = 28e9 + 200e6 * torch.tensor([-4, -3, -2.3, -1, 0, 1, 2.6, 3.6]).double()
LINKS = {
    "line": {},
    "plane": {"shape": (12, 16)},
    "dense": {"shape": (1, 128), "spacing": 0.25},
    "wider than the search": {"shape": (1, 600)},
    "uneven band": {"frequencies": UNEVEN},
    "resonant": {"quality_factor": 30, "group_index": 1.5},
    "chains": {"shape": (4, 32), "num_chains": 4, "element_noise": 0.1},
}


@pytest.mark.parametrize("link", LINKS)
def test_it_finds_each_path_within_its_stated_errors(link):
    dma = array(**LINKS[link])
    size = dma.positions.norm(dim=-1).max().item()
    true, A = three_paths(dma, distance=[5 * size, 7 * size, math.inf]), dma(states(dma))
    y, G = send(dma, true.channel(dma), A, 0.1)
    estimate = receive(PathPrior(dma), y, A, 0.1, depth=2)
    paths = estimate.paths
    assert nmse_db(estimate.effective_channel, G) < -40
    assert nmse_db(paths.channel(dma) * dma.waveguide, G) < -35
    assert (paths.gain[0] != 0).tolist() == [True] * 3 + [False] * 9
    resolved = {"azimuth": 3, "elevation": 3 * (dma.shape[0] > 1), "distance": 2, "delay": 3}
    for name, count in (resolved | {"gain": 3}).items():
        found, error = getattr(paths, name)[0], getattr(paths, f"{name}_error")[0]
        assert ((found[:3] - getattr(true, name)).abs() < 4 * error[:3])[:count].all(), name
        assert error[count:].isnan().all(), name
        assert name == "gain" or found[count:].isnan().all(), name


def test_errors_and_the_predicted_nmse_are_those_of_many_frames_and_of_the_bound():
    dma, noise = array(), 10.0
    true, F = three_paths(dma), states(dma)
    y, G = send(dma, true.channel(dma), F, noise, frames=100)
    estimate, bound = (
        receive(PathPrior(dma), y, F, noise),
        path_bound(true, dma, F, noise_variance=noise),
    )
    for name in ("azimuth", "distance", "delay", "gain"):
        found, stated = (getattr(estimate.paths, n)[:, :2] for n in (name, f"{name}_error"))
        seen = (found - getattr(true, name)[:2]).abs().square().mean(0).sqrt()
        torch.testing.assert_close(stated.mean(0), seen, rtol=0.25, atol=0)
        torch.testing.assert_close(getattr(bound, name)[:2].sqrt(), seen, rtol=0.25, atol=0)
    error = (estimate.effective_channel - G).abs().square().sum((1, 2)).mean()
    assert error / bound.effective_channel == pytest.approx(1, abs=0.2)
    assert estimate.predicted_nmse.mean() * G[0].norm() ** 2 / error == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, -80), (torch.float64, -140)])
def test_without_noise_it_is_exact(dtype, floor):
    dma = array()
    F = states(dma, dtype=dtype.to_complex())
    y, G = send(dma, three_paths(dma, dtype).channel(dma), F, 0.0)
    estimate = receive(PathPrior(dma), y, F, 0.0)
    assert estimate.paths.distance.dtype == dtype
    assert (estimate.paths.gain != 0).sum() == 3
    assert nmse_db(estimate.effective_channel, G) < floor


def test_what_an_array_cannot_resolve_is_unknown():
    def paths_on(dma):
        H = three_paths(dma, distance=[50, 50, 50]).channel(dma).expand(8, -1)
        return receive(PathPrior(dma), send(dma, H, states(dma), 1e-3)[0], states(dma), 1e-3).paths

    small = paths_on(array((4, 4), frequencies=None))
    assert small.direction[0, 0].isfinite().all()
    assert small.delay.isnan().all()
    assert small.distance.isnan().all()
    # A wavelength apart, the wave from sin θ looks like the one from sin θ ± 1.
    aliased = paths_on(array(frequencies=None, spacing=1.0))
    assert aliased.gain[0, 0].abs() > 1
    assert aliased.azimuth.isnan().all()


def test_noise_alone_seldom_holds_a_path():
    dma = array()
    y, _ = send(dma, torch.zeros(8, 64, dtype=torch.complex64), states(dma), 1.0, frames=60)
    assert receive(PathPrior(dma), y, states(dma), 1.0).paths.gain.count_nonzero() <= 2


def test_frames_are_independent_of_their_scale_and_their_batch_mates():
    dma = array()
    diffuse = ClusteredChannels(dma, delay_spread=1e-9).sample(1, generator=seeded())[0]
    H, F = three_paths(dma).channel(dma), states(dma, batch_shape=(4,))
    y, _ = send(dma, torch.stack([H, diffuse, H + diffuse / 5, math.nan * H]), F, 1.0)
    together = receive(PathPrior(dma), y, F, 1.0)
    assert together.valid.tolist() == [True, True, True, False]
    for i in range(3):
        alone = receive(PathPrior(dma), 1e-6 * y[i], 8 * F[i], 1e-12)
        assert nmse_db(8e6 * alone.effective_channel, together.effective_channel[i]) < -50
        torch.testing.assert_close(
            8e6 * alone.paths.gain, together.paths.gain[i], atol=0.01, rtol=0
        )


def test_the_gradient_in_f_is_that_of_finite_differences():
    dma = array()
    H = three_paths(dma, torch.float64).channel(dma)
    phases, direction = torch.rand(2, 16, 64, dtype=torch.float64, generator=seeded()) * math.tau

    def losses(phases):
        F = designs.lorentzian(phases)
        y, G = send(dma, H, F, 1.0)
        estimate = receive(PathPrior(dma), y, F, 1.0)
        return nmse_db(estimate.effective_channel, G), estimate.paths.distance[0, 0]

    steps = zip(losses(phases + 1e-6 * direction), losses(phases - 1e-6 * direction), strict=True)
    for loss, (above, below) in zip(losses(phases.requires_grad_()), steps, strict=True):
        slope = (torch.autograd.grad(loss, phases, retain_graph=True)[0] * direction).sum()
        assert slope.item() == pytest.approx((above - below).item() / 2e-6, rel=0.02)


@pytest.mark.parametrize(("P", "noise"), [(8, 0.03), (8, 1.0), (32, 1.0)])
def test_a_diffuse_channel_is_within_a_decibel_of_the_geometric_prior(P, noise):
    dma = array((4, 4), frequencies=None)
    F = states(dma, P)
    y, G = send(dma, ClusteredChannels(dma).sample(24, generator=seeded()), F, noise)
    geometric = receive(GeometricPrior(dma), y, F, noise, depth=6).effective_channel
    estimate = receive(PathPrior(dma), y, F.requires_grad_(), noise)
    error = nmse_db(estimate.effective_channel, G)
    assert error < nmse_db(geometric, G) + 1
    assert (10 * estimate.predicted_nmse.mean().log10() - error).abs() < 3
    assert torch.autograd.grad(error, F)[0].isfinite().all()


def test_it_locates_each_user_on_a_grid_with_empty_subcarriers():
    dma = array(frequencies=28e9 + 100e6 * (torch.arange(16).double() - 8))
    first = three_paths(dma)
    second = replace(first, azimuth=-first.azimuth, distance=1.5 * first.distance)
    H = torch.stack([first.channel(dma), second.channel(dma)])
    grid, F = ResourceGrid.block(2, 16, guard=(2, 1), dc=True), states(dma)
    active = grid.active
    symbols = (
        Scenario(channels=ClusteredChannels(dma), grid=grid).draw(1, generator=seeded()).symbols
    )
    m = dma.waveguide
    y = transmit(H, m, symbols, F, per_user=True, noise_variance=10.0, generator=seeded())
    estimate = OFDMReceiver(F, grid, 2, constellation=QAM(16), prior=PathPrior(dma))(y)
    assert nmse_db(estimate.effective_channel[..., active, :], (H * m)[None, :, active]) < -35
    torch.testing.assert_close(
        estimate.paths.distance[0, :, 0], torch.tensor([0.8, 1.2]), rtol=0.02, atol=0
    )


def test_polar_somp_follows_curved_waves_that_plane_ones_miss():
    dma = array((1, 128))
    H, F = three_paths(dma, distance=[1.5, 2.0, 3.0]).channel(dma), states(dma, 32)
    y, G = send(dma, H, F, 1.0, frames=2)
    polar = receive(PolarSOMPPrior(dma, oversampling=4), y, Sensing(F), 1.0)
    plane = receive(SOMPPrior(dma.replace(frequencies=None), num_iterations=12), y, F, 1.0)
    assert polar.predicted_nmse is None
    assert nmse_db(polar.effective_channel, G) < nmse_db(plane.effective_channel, G) - 10
