"""GeometricPrior, SBLPrior and SOMPPrior: what they share, and each against a literal version."""

import math
import random
from importlib import resources

import pytest
import torch

from dmatorch import (
    QAM,
    DMAParafacReceiver,
    LorentzianBeamformer,
    Scenario,
    Sensing,
    nmse,
    waveguide_response,
)
from dmatorch.files import load_receiver, save_receiver
from dmatorch.receivers.priors import (
    BUILT_IN,
    ArrayPrior,
    GeometricPrior,
    PriorContext,
    SBLPrior,
    SOMPPrior,
    _directions,
    _view,
    ask,
)
from dmatorch.receivers.priors._directions import BandGrid, Dictionary, DirectionGrid
from dmatorch.system import Frames, as_sensing, designs, simulate
from dmatorch.system.channels import ClusteredChannels, IIDChannels, steering_vector
from dmatorch.system.hardware import DMA
from dmatorch.training import design_beamformer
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
    """The measured NMSE in dB, and the predicted one if there is one."""
    layer = DMAParafacReceiver(F, depth, prior=prior, rank_one=True, constellation=QAM())
    estimate = layer(y, frames.symbols[:, :1], noise_variance=noise)
    assert estimate.valid.all()
    errors = nmse(estimate.effective_channel, frames.effective_channel), estimate.predicted_nmse
    return [10 * math.log10(error.mean()) for error in errors if error is not None]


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


def band(K, width, carrier=28e9):
    return carrier * (1 + width * torch.linspace(-0.5, 0.5, K, dtype=torch.float64))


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
    wave = grid.waves(torch.tensor(4 * grid.size[1] + 7))
    assert distance(wave / wave[0], expected) < 1e-12


def test_a_bands_waves_are_the_arrays_own():
    """They squint exactly, and a ring's wave from broadside is a spherical one."""
    dma = DMA((1, 128), frequencies=band(3, 0.1))
    grid = BandGrid(dma, normal(1), curved=True)
    sines, zero = grid.columns.cosines, torch.zeros(()).double()
    assert distance(grid.waves(torch.tensor(400)), dma.steering(sines[400], zero)) < 1e-10
    curved = grid.waves(torch.tensor(2 * grid.size[1] + 256))
    assert distance(curved, dma.steering(sines[256], zero, grid.rings[2])) < 0.02
    assert 0.15 < grid.rings[-1] < 0.25
    assert len(BandGrid(DMA((8, 16)), normal(1), curved=True).rings) == 1


@pytest.mark.parametrize(("shape", "carrier"), [((2, 3), 28e9), ((1, 40), 2e9), ((18, 2), 0.5e9)])
def test_a_bands_transforms_are_sums_over_its_waves(shape, carrier):
    dma = DMA(
        shape, spacing=(0.5, 0.7), carrier_frequency=carrier, frequencies=band(2, 0.2, carrier)
    )
    grid, N = BandGrid(dma, normal(1), curved=True), dma.num_elements
    waves = all_waves(grid).transpose(0, 1)
    gains, H, A = normal(1, 2, *grid.size), normal(1, 2, N, seed=1), normal(2, 3, N, seed=2)
    assert distance(grid.channel(gains), (gains.flatten(2).unsqueeze(2) @ waves)[:, :, 0]) < 1e-10
    assert distance(grid.correlate(H).flatten(2), (waves.conj() @ H[..., None])[..., 0]) < 1e-10
    dictionary, atoms, v = Dictionary(grid, A, True), A @ waves.mT, gains[:, :1].abs()
    C = atoms * v.flatten() @ atoms.mH + torch.eye(3)
    inverse = dictionary.invert(grid.to_nodes(v), torch.ones(1).double())
    assert distance(torch.linalg.inv(inverse.matrix) - inverse.loading * torch.eye(3), C) < 1e-10
    forms = (atoms.conj() * (C @ atoms)).real.sum((0, 1))
    assert distance(dictionary.by_direction(C[None]).flatten(), forms) < 1e-10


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
    matrix, noise = A if per_subcarrier else A[0], torch.tensor([0.5]).double()
    context = context_of(y[None], matrix, noise, per_subcarrier=per_subcarrier)
    posterior = ask(SBLPrior((2, 3), num_iterations=3), context)
    assert distance(posterior.mean[0], v_used * correlations @ waves.mT) < 2e-3
    assert posterior.variance is None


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


def paths_link(dma, sensing, snr_db, generator, *, distances=None, B=12, K=8, paths=3):
    """Frames of one pilot through a few paths, at an SNR as received."""
    along, across, delay, place = torch.rand(4, B, paths, generator=generator)
    curvature = None if distances is None else 1 / (distances[0] + place * distances[1])
    waves = dma.steering(1.6 * along - 0.8, 0.6 * across - 0.3, curvature)
    tones = torch.exp(2j * math.pi * delay[..., None] * torch.arange(K) / 3).unsqueeze(-1)
    gains = torch.randn(B, paths, 1, 1, dtype=waves.dtype, generator=generator)
    H = (gains * tones * waves).sum(1)
    frames = Frames(H, dma.waveguide.to(H).expand(B, -1), H.new_ones(B, 1))
    y = as_sensing(sensing).apply(frames.effective_channel).unsqueeze(2)
    noise = y.abs().square().mean((1, 2, 3)) * 10 ** (-snr_db / 10)
    white = torch.randn(y.shape, dtype=y.dtype, generator=generator)
    return frames, sensing, y + noise.sqrt()[:, None, None, None] * white, noise


@pytest.mark.parametrize("seed", range(10))
def test_the_geometric_prior_never_trails_sbl(seed):
    pick, generator = random.Random(seed).choice, seeded(seed)
    shape, K = pick([(1, 16), (1, 32), (2, 8), (4, 4), (4, 8)]), pick([4, 8, 16])
    dma = DMA(shape, spacing=pick([0.5, (0.5, 0.25), 0.7]), waveguide=waveguide_response(shape))
    if width := pick([0, 0.003, 0.03, 0.1, 0.2]):
        dma = dma.replace(frequencies=band(K, width), quality_factor=pick([None, 20, 50]))
    N = dma.num_elements
    sensing = dma(designs.random_phases(pick([N // 4, N // 2, N]), N, generator=generator))
    case = paths_link(dma, sensing, pick([0, 10, 20, 40, 200]), generator, K=K)
    sbl = min(measure(SBLPrior(dma, num_iterations=n), *case, depth=1)[0] for n in (6, 24))
    assert measure(GeometricPrior(dma), *case)[0] < sbl


@pytest.mark.parametrize("depth", [2, 4])
@pytest.mark.parametrize(
    ("shape", "spacing", "width", "K", "P", "paths", "snr_db"),
    [
        ((1, 16), 0.7, 0, 8, 4, 1, 60),
        ((1, 64), 0.25, 0, 1, 16, 4, 200),
        ((4, 16), 0.5, 0, 16, 8, 4, 60),
        ((8, 8), 0.7, 0.1, 8, 8, 3, 30),
    ],
)
def test_sharp_paths_through_few_states_need_the_many_steps_of_sbl(
    shape, spacing, width, K, P, paths, snr_db, depth
):
    dma = DMA(shape, spacing=spacing, waveguide=waveguide_response(shape))
    dma = dma.replace(frequencies=band(K, width)) if width else dma
    sensing = dma(designs.random_phases(P, dma.num_elements, generator=seeded()))
    case = paths_link(dma, sensing, snr_db, seeded(1), B=32, K=K, paths=paths)
    sbl = measure(SBLPrior(dma), *case, depth=1)[0]
    assert measure(GeometricPrior(dma), *case, depth=depth)[0] < sbl + 0.3


@pytest.mark.parametrize(("spacing", "width"), [(0.5, 0.03), (0.7, 0.003)])
def test_a_band_with_too_many_paths_for_its_states_predicts_a_poor_estimate(spacing, width):
    dma = DMA((1, 32), spacing=spacing, waveguide=waveguide_response((1, 32)))
    dma = dma.replace(frequencies=band(8, width))
    sensing = dma(designs.random_phases(7, 32, generator=seeded()))
    case = paths_link(dma, sensing, 40, seeded(), B=32, paths=6)
    measured, predicted = measure(GeometricPrior(dma), *case)
    assert abs(measured - predicted) < 3


def test_a_frame_without_a_second_opinion_ignores_mates_that_get_one():
    dma = DMA((4, 16), waveguide=waveguide_response((4, 16)))
    F = designs.random_phases(32, 64, generator=seeded())
    frames, _, y, noise = paths_link(dma, F, torch.tensor([10, 60]), seeded(), B=2)
    layer = DMAParafacReceiver(F, 3, prior=GeometricPrior(dma))
    both, alone = (
        layer(y[:B], frames.symbols[:B], noise_variance=noise[:B]).effective_channel for B in (2, 1)
    )
    assert distance(both[:1], alone) < 1e-4


@pytest.mark.parametrize("width", [0, 0.05])
def test_no_noise_is_no_worse_than_little(width):
    dma = DMA((4, 8), waveguide=waveguide_response((4, 8)))
    dma = dma.replace(frequencies=band(8, width), quality_factor=50) if width else dma
    sensing = dma(designs.random_phases(12, 32, generator=seeded()))
    none, little = (
        measure(GeometricPrior(dma), *paths_link(dma, sensing, snr_db, seeded()))[0]
        for snr_db in (300, 50)
    )
    assert none < little + 0.5 < -25


@KINDS
def test_an_unstated_waveguide_may_have_any_phase_slope(kind):
    m = waveguide_response((4, 8), pitch=0.002675)
    case = link((4, 8), K=8, P=16, B=20, spacing=(0.5, 0.25), m=m, snr_db=10)
    stated, unstated = (
        measure(kind((4, 8), spacing=(0.5, 0.25), waveguide=given), *case, depth=2)[0]
        for given in (m, None)
    )
    assert unstated < stated + 3 < -10


@KINDS
def test_waves_squint_if_the_dma_has_a_band(kind):
    dma = DMA((1, 64), waveguide=waveguide_response((1, 64), attenuation=0.6))
    wide = dma.replace(frequencies=band(8, 0.1))
    case = paths_link(wide, designs.random_phases(16, 64, generator=seeded()), 20, seeded(), B=4)
    assert measure(kind(wide), *case, depth=2)[0] < measure(kind(dma), *case, depth=2)[0] - 3
    with pytest.raises(ValueError, match="4 frequencies, got frames of K = 8"):
        measure(kind(dma.replace(frequencies=band(4, 0.1))), *case)


@pytest.mark.parametrize("kind", [GeometricPrior, SBLPrior])
def test_waves_curve_on_a_large_aperture_at_no_cost_in_the_far_field(kind):
    """At 1 THz the same array is too small for any user to be near."""
    dma = DMA(
        (1, 64), carrier_frequency=3.5e9, waveguide=waveguide_response((1, 64), attenuation=0)
    )
    plane, F = (
        kind(dma.replace(carrier_frequency=1e12)),
        designs.random_phases(16, 64, generator=seeded()),
    )
    far, near = (paths_link(dma, F, 20, seeded(), distances=d, B=4) for d in (None, (5, 10)))
    assert measure(kind(dma), *far, depth=2)[0] < measure(plane, *far, depth=2)[0] + 0.3
    assert measure(kind(dma), *near, depth=2)[0] < measure(plane, *near, depth=2)[0] - 5


@pytest.mark.parametrize("kind", [GeometricPrior, SBLPrior])
def test_a_band_in_pieces_and_frame_by_frame_is_the_same(kind, monkeypatch):
    dma = DMA((1, 24), carrier_frequency=1e9, frequencies=band(4, 0.05, 1e9), quality_factor=20)
    dma = dma.replace(waveguide=waveguide_response((1, 24)))
    F = designs.random_phases(8, 24, generator=seeded(), dtype=torch.complex128)
    _, _, y, noise = link((1, 24), F=dma(F).to(torch.complex64), source=ClusteredChannels(dma))
    layer = DMAParafacReceiver(F, 2, prior=kind(dma), dma=dma, constellation=QAM())
    y, noise, pilot = y.to(F), noise.double(), F.new_ones(1)
    G = layer(y, pilot, noise_variance=noise).effective_channel
    monkeypatch.setattr(_directions, "_MOST_ENTRIES", 1)
    monkeypatch.setattr(_directions, "_PART", 1)
    monkeypatch.setattr(_view, "PIECE", 1)
    each = Sensing(dma(F).weights.expand(2, -1, -1, -1), per_subcarrier=True)
    apart = layer(y[1:], pilot, noise_variance=noise[1:], training_matrix=each).effective_channel
    assert distance(apart, G[1:]) < 1e-6


def test_the_prediction_holds_behind_a_designed_f():
    m, source = waveguide_response((4, 4)), ClusteredChannels((4, 4))
    G, beamformer = source.sample(300, generator=seeded(1)) * m, LorentzianBeamformer(8, 16)
    design_beamformer(beamformer, effective_channels=G, num_restarts=1, generator=seeded())
    for snr_db in (0, 20):
        case = link((4, 4), B=100, F=beamformer().detach(), snr_db=snr_db, source=source)
        measured, predicted = measure(GeometricPrior((4, 4), waveguide=m), *case)
        assert abs(measured - predicted) < 3


def test_resonant_elements_cost_little_if_they_are_known():
    m = waveguide_response((4, 8))
    dma = DMA((4, 8), waveguide=m, frequencies=band(8, 0.02), quality_factor=50)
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
    prior = kind(shape=(2, 4), spacing=(0.5, 0.3), waveguide=frames.waveguide[0])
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


@pytest.mark.parametrize("kind", [c for c in BUILT_IN.values() if issubclass(c, ArrayPrior)])
def test_the_array_may_be_given_as_shape(kind):
    assert kind(shape=(2, 4), spacing=0.3).dma.shape == (2, 4)
