"""GeometricPrior, SBLPrior and SOMPPrior: what they share, and each against a literal version."""

import math
from importlib import resources

import pytest
import torch

from dmatorch import QAM, DMAParafacReceiver, Scenario, Sensing, nmse, waveguide_response
from dmatorch.files import load_receiver, save_receiver
from dmatorch.receivers.priors import GeometricPrior, PriorContext, SBLPrior, SOMPPrior, ask
from dmatorch.receivers.priors._directions import Dictionary, DirectionGrid
from dmatorch.system import designs, simulate
from dmatorch.system.channels import ClusteredChannels, IIDChannels, steering_vector
from dmatorch.system.hardware import DMA
from tests.helpers import distance, seeded

KINDS = pytest.mark.parametrize("kind", [GeometricPrior, SBLPrior, SOMPPrior])


def link(shape=(2, 4), K=4, P=5, B=3, *, spacing=0.5, snr_db=20, F=None, m=None, source=None):
    generator, N = seeded(), math.prod(shape)
    m = waveguide_response(shape) if m is None else m
    source = source or ClusteredChannels(shape, num_subcarriers=K, spacing=spacing)
    frames = Scenario(channels=source, waveguide=m).draw(B, generator=generator)
    F = designs.random_phases(P, N, generator=generator) if F is None else F
    return frames, F, *simulate(frames, F, snr_db, generator=generator)


@torch.no_grad()
def measure(prior, frames, F, y, noise, depth=4):
    """The measured and the predicted NMSE in dB."""
    layer = DMAParafacReceiver(F, depth, prior=prior, rank_one=True, constellation=QAM())
    estimate = layer(y, frames.symbols[:, :1], noise_variance=noise)
    assert estimate.valid.all()
    errors = nmse(estimate.effective_channel, frames.effective_channel), estimate.predicted_nmse
    return [10 * math.log10(error.mean()) for error in errors]


def context_of(y, A, noise, **options):
    return PriorContext(
        observation=y,
        training_matrix=A,
        noise_variance=noise,
        previous=None,
        iteration=0,
        **options,
    )


def normal(*size, seed=0):
    return torch.randn(size, dtype=torch.complex128, generator=seeded(seed))


def grid_of(shape, spacing, like):
    return DirectionGrid(
        DMA(shape, spacing=spacing, waveguide=like.new_ones(math.prod(shape))), like
    )


def all_waves(grid):
    return grid.waves(torch.arange(math.prod(grid.size)))


def test_the_directions_are_steering_vectors_of_a_non_square_array():
    grid = grid_of((3, 5), (0.5, 0.3), normal(1))
    elevation = (-grid.rows.cosines[4]).asin()
    azimuth = (grid.columns.cosines[7] / elevation.cos()).asin()
    expected = steering_vector((3, 5), azimuth, elevation, spacing=(0.5, 0.3))
    assert distance(grid.waves(torch.tensor(4 * grid.size[1] + 7)), expected) < 1e-12


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_the_nodes_give_what_the_directions_would(batched, per_subcarrier):
    grid, noise = grid_of((2, 3), (0.5, 0.3), normal(1)), torch.tensor([1.0, 2.0]).double()
    A = normal(*[2] * batched, *[3] * per_subcarrier, 4, 6)
    dictionary = Dictionary(grid, A, per_subcarrier)
    variances = normal(2, 1, *grid.size, seed=1).abs()
    atoms = (A if per_subcarrier else A.unsqueeze(-3)) @ all_waves(grid).mT
    C = atoms * variances.flatten(-2).unsqueeze(-2) @ atoms.mH
    C = C + noise[:, None, None, None] * torch.eye(4)
    inverse = dictionary.invert(grid.to_nodes(variances), noise)
    assert distance(torch.linalg.inv(inverse.matrix) - inverse.loading * torch.eye(4), C) < 1e-10
    forms = grid.from_nodes(dictionary.quadratic_forms(C)).flatten(1)
    assert distance(forms, (atoms.conj() * (C @ atoms)).real.sum((1, 2))) < 1e-10


@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_sbl_is_the_textbook_algorithm(per_subcarrier):
    A, y = normal(3 if per_subcarrier else 1, 4, 6).expand(3, 4, 6), normal(3, 4, seed=1)
    waves = all_waves(grid_of((2, 3), (0.5, 0.5), y)).mT
    atoms = A @ waves
    v = y.abs().square().mean() / A.abs().square().mean() / waves.numel()
    for _ in range(4):
        v_used, inverse = v, torch.linalg.inv(atoms * v @ atoms.mH + 0.5 * torch.eye(4))
        correlations = (atoms.mH @ inverse @ y.unsqueeze(-1)).squeeze(-1)
        s = (atoms.conj() * (inverse @ atoms)).real.sum((0, 1))
        v = v * correlations.abs().square().sum(0) / s
    R = waves * v_used @ waves.mH
    error = (R - R @ A.mH @ inverse @ A @ R).diagonal(0, 1, 2).real.mean()
    matrix, noise = A if per_subcarrier else A[0], torch.tensor([0.5]).double()
    context = context_of(y[None], matrix, noise, per_subcarrier=per_subcarrier)
    posterior = ask(SBLPrior((2, 3), num_iterations=3), context)
    assert distance(posterior.mean[0], v_used * correlations @ waves.mT) < 2e-3
    assert distance(posterior.variance, error) < 2e-3


@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_somp_recovers_two_waves_from_few_samples(per_subcarrier):
    m = waveguide_response((1, 32), dtype=torch.complex128)
    G = (
        normal(1, 4, 2)
        * torch.tensor([1, 0.03])
        @ all_waves(grid_of((1, 32), (0.5, 0.5), m))[[20, 90]]
    )
    sensing = Sensing(normal(*[4] * per_subcarrier, 12, 32, seed=1), per_subcarrier=per_subcarrier)
    noise = torch.tensor([1e-7]).double()
    context = context_of(
        sensing.apply(G * m), sensing.weights, noise, per_subcarrier=per_subcarrier
    )
    assert distance(SOMPPrior((1, 32), waveguide=m, num_iterations=2)(context).mean, G * m) < 1e-4
    assert distance(SOMPPrior((1, 32), waveguide=m, num_iterations=1)(context).mean, G * m) > 1e-2


def test_the_shipped_weights_beat_the_classical_priors_and_know_their_error():
    shape, spacing = (5, 14), (0.5, 0.3)  # An array that training never draws.
    case = link(shape, K=20, P=20, B=40, spacing=spacing, snr_db=15)
    array = {"spacing": spacing, "waveguide": waveguide_response(shape)}
    measured, predicted = measure(GeometricPrior(shape, **array), *case)
    sbl, somp = (measure(kind(shape, **array), *case, depth=1)[0] for kind in (SBLPrior, SOMPPrior))
    assert measured < sbl - 2 < somp - 2 < -15
    assert abs(measured - predicted) < 2.5
    assert measure(GeometricPrior(shape, **array), *case, depth=12)[0] < measured + 0.3
    assert (
        resources.files("dmatorch.receivers.priors").joinpath("geometric.pt").stat().st_size < 1e6
    )


@pytest.mark.parametrize("snr_db", [0, 20, 50])
@pytest.mark.parametrize("source", [IIDChannels(), ClusteredChannels(angular_spread=1.0)])
def test_with_enough_states_the_prior_does_no_harm(source, snr_db):
    case = link((4, 4), B=60, snr_db=snr_db, F=designs.dft_phases(32, 16), source=source)
    prior = GeometricPrior((4, 4), waveguide=waveguide_response((4, 4)))
    assert measure(prior, *case)[0] < measure(None, *case)[0] + 0.2


def test_resonant_elements_cost_little_if_they_are_known():
    m, band = waveguide_response((4, 8)), 28e9 * torch.linspace(0.99, 1.01, 8).double()
    dma = DMA((4, 8), waveguide=m, frequencies=band, quality_factor=50)
    prior, ideal = GeometricPrior((4, 8), waveguide=m), link((4, 8), K=8, P=16, B=30, snr_db=10)
    frames, sensing, y, noise = link((4, 8), K=8, B=30, snr_db=10, F=dma(ideal[1]))
    known = measure(prior, frames, sensing, y, noise)[0]
    assert known < measure(prior, *ideal)[0] + 2
    assert known < measure(prior, frames, ideal[1], y, noise)[0] - 6


@KINDS
@pytest.mark.parametrize(
    ("shape", "K", "P", "chains"),
    [
        ((1, 1), 1, 1, 1),
        ((1, 9), 1, 6, 1),
        ((7, 1), 131, 5, 1),
        ((4, 3), 2, 2, 4),
        ((2, 2), 3, 9, 2),
    ],
)
def test_any_sizes(kind, shape, K, P, chains):
    F = Sensing(designs.random_phases(P, math.prod(shape), generator=seeded(4)), num_chains=chains)
    case = link(shape, K, F=F, spacing=(0.7, 0.2), snr_db=30, B=6)
    prior = kind(shape, spacing=(0.7, 0.2), waveguide=waveguide_response(shape))
    assert measure(prior, *case, depth=3)[0] < -10


@KINDS
def test_frames_are_independent_and_every_scale_is_free(kind):
    frames, F, y, noise = link()
    y, F, m = y.to(torch.complex128), F.to(torch.complex128), frames.waveguide[0]

    def run(y, F, noise, m=m):
        layer = DMAParafacReceiver(F[0] if F.ndim == 3 else F, 3, prior=kind((2, 4), waveguide=m))
        return layer(y, y.new_ones(1), noise_variance=noise, training_matrix=F).effective_channel

    G = run(y, F, noise)
    assert G.dtype == torch.complex128
    assert distance(run(y[1:2], F, noise[1:2]), G[1:2]) < 1e-6
    assert distance(run(y, F.expand(3, -1, -1), noise), G) < 1e-6
    assert distance(run(1e-9 * y, 1e7 * F, 1e-18 * noise.double(), 8j * m), 1e-16 * G) < 1e-6


@KINDS
@pytest.mark.parametrize("P", [5, 12])
@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_gradients_are_finite_on_one_noiseless_wave_with_a_dead_element(kind, P, per_subcarrier):
    m = torch.tensor([1, 1, 0, 1, 1, 1, 1, 1], dtype=torch.complex64)
    F = designs.random_phases(P, 8, generator=seeded()).requires_grad_()
    sensing = Sensing(F.expand(4, -1, -1) if per_subcarrier else F, per_subcarrier=per_subcarrier)
    y = sensing.apply(m.expand(2, 4, 8)).detach().unsqueeze(-2).repeat(1, 1, 3, 1).requires_grad_()
    layer = DMAParafacReceiver(F.detach(), 3, prior=kind((2, 4), waveguide=m))
    G = layer(y, y.new_ones(1), noise_variance=0.0, training_matrix=sensing).effective_channel
    assert distance(G, m.expand(2, 4, 8)) < 0.2
    assert not G[..., 2].any()
    gradients = torch.autograd.grad(G.real.sum(), [y, F, *layer.prior.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


@KINDS
def test_a_saved_receiver_keeps_its_array(kind, tmp_path):
    frames, F, y, _ = link(spacing=(0.5, 0.3))
    prior = kind((2, 4), spacing=(0.5, 0.3), waveguide=frames.waveguide[0])
    layer = DMAParafacReceiver(F, prior=prior)
    save_receiver(layer, tmp_path / "receiver.pt")
    with torch.device("meta"):  # Nothing may be made on the default device.
        before = layer(y, y.new_ones(1)).effective_channel
    after = load_receiver(tmp_path / "receiver.pt")(y, y.new_ones(1)).effective_channel
    assert torch.equal(after, before)


@KINDS
def test_wrong_arrays_are_refused(kind):
    _, F, y, _ = link()
    with pytest.raises(ValueError, match=r"shape \(4, 4\), with N = 16"):
        DMAParafacReceiver(F, prior=kind((4, 4)))(y, y.new_ones(1))
    with pytest.raises(ValueError, match=r"waveguide must have shape \(16,\)"):
        kind((4, 4), waveguide=F[0])
    with pytest.raises(ValueError, match="too large"):
        kind((1000, 1000))
    with pytest.raises(ValueError, match="spacing is in wavelengths"):
        kind((4, 4), spacing=0.00535)
