"""The loop, with least squares and with a user's prior, on every kind of `Sensing`."""

import pytest
import torch

import dmatorch
from dmatorch import QAM, DMAParafacReceiver, Scenario, Sensing, closed_form, nmse, transmit
from dmatorch.analysis import all_pilots_error, cramer_rao_bound
from dmatorch.receivers._symbols import fit_symbols
from dmatorch.receivers.priors import GeometricPrior, Posterior
from dmatorch.system import designs
from dmatorch.system.channels import IIDChannels
from tests.helpers import distance, make_prior, seeded, simulate

SENSINGS = {
    "plain": {},
    "per subcarrier": {"per_subcarrier": True},
    "four chains": {"num_chains": 4},
    "both": {"per_subcarrier": True, "num_chains": 4},
    "uplink": {"per_subcarrier": True, "num_chains": 4, "element_noise": 1.0, "chain_noise": 0.1},
}


def link(kind, snr_db, B=400, batch=()):
    options = SENSINGS[kind]
    C, axes = options.get("num_chains", 1), (*batch, *[8] * ("per_subcarrier" in options))
    sensing = Sensing(
        designs.random_phases(32 // C, 16, batch_shape=axes, generator=seeded()), **options
    )
    frames = Scenario().draw(B, generator=seeded(1))
    noise = dmatorch.nominal_noise_variance(snr_db, 16 // C)
    return (
        sensing,
        frames,
        transmit(*frames, sensing, noise_variance=noise, generator=seeded(2)),
        noise,
    )


def decibels(ratio):
    return float(10 * ratio.log10())


def squared_error(estimate, frames):
    return (estimate.effective_channel - frames.effective_channel).abs().square().sum((1, 2)).mean()


class Ridge(torch.nn.Module):
    """As a user wrote it for a bare F: it returns a bare G."""

    def forward(self, context):
        F = context.training_matrix
        system = F.mH @ F + 1e-3 * context.noise_variance[:, None, None] * torch.eye(F.shape[-1])
        return torch.linalg.solve(system, F.mH @ context.observation.mT).mT


@pytest.mark.parametrize("kind", SENSINGS)
def test_the_closed_form_meets_the_bounds(kind):
    sensing, frames, y, noise = link(kind, 15)
    G, s = frames.effective_channel, frames.symbols
    decided = closed_form(y, sensing, s[:, :1], constellation=QAM(64))
    limit = all_pilots_error(sensing, s, noise_variance=noise, num_subcarriers=8).mean()
    assert abs(decibels(squared_error(decided, frames) / limit)) < 0.1
    bound = cramer_rao_bound(G, s, sensing, noise_variance=noise).effective_channel.mean()
    assert abs(decibels(squared_error(closed_form(y, sensing, s[:, :1]), frames) / bound)) < 0.1


@pytest.mark.parametrize("depth", [1, 5, 200])
@pytest.mark.parametrize("num_pilots", [1, 3])
def test_rank_one_is_as_accurate_as_the_closed_form_at_any_depth(depth, num_pilots):
    sensing, frames, y, _ = link("plain", 0)
    pilots = frames.symbols[:, :num_pilots]
    ours = DMAParafacReceiver(sensing, depth, rank_one=True)(y, pilots)
    assert distance(ours.symbols, closed_form(y, sensing, pilots).symbols) < 1e-4
    paper = DMAParafacReceiver(sensing, min(depth, 5), rank_one=False)(y, pilots)
    assert squared_error(ours, frames) < squared_error(paper, frames)


@pytest.mark.parametrize("T", [4, 30])
def test_the_symbols_are_the_leading_singular_vector(T):
    rows = torch.randn(20, T, 6, dtype=torch.complex128, generator=seeded())
    expected = torch.linalg.svd(rows).U[..., 0]
    actual, found = fit_symbols(rows, torch.ones(20, 1, dtype=rows.dtype))
    assert found.all()
    assert distance(actual, expected / expected[:, :1]) < 1e-10


@pytest.mark.parametrize("batch", [(), (20,)])
@pytest.mark.parametrize("kind", SENSINGS)
def test_a_prior_that_returns_a_bare_channel_serves_every_sensing(kind, batch):
    sensing, frames, y, _ = link(kind, 30, B=20, batch=batch)
    pilots, layer = (
        frames.symbols[:, :1],
        DMAParafacReceiver(designs.hadamard(32, 16), prior=Ridge()),
    )
    estimate = layer(y, pilots, training_matrix=sensing)
    expected = closed_form(y, sensing, pilots).effective_channel
    assert distance(estimate.effective_channel, expected) < 2e-3
    assert estimate.predicted_nmse is None


def test_a_posterior_brings_its_variance_and_gets_its_state_back():
    states = []

    class Counting(Ridge):
        def forward(self, context):
            states.append(context.state)
            G = super().forward(context)
            return Posterior(G, G.abs().square().mean((1, 2)) / 3, (context.state or 0) + 1)

    data = simulate()
    estimate = DMAParafacReceiver(data.F, 3, prior=Counting())(data.y, data.s)
    assert states == [None, 1, 2]
    assert estimate.predicted_nmse.tolist() == pytest.approx([0.25] * 6)


@pytest.mark.parametrize("constellation", [None, QAM(64)])
@pytest.mark.parametrize("snr_db", [0, 20])
@pytest.mark.parametrize("kind", ["plain", "uplink"])
def test_least_squares_predicts_its_error(kind, snr_db, constellation):
    sensing, frames, y, _ = link(kind, snr_db)
    estimate = closed_form(y, sensing, frames.symbols[:, :1], constellation=constellation)
    measured = nmse(estimate.effective_channel, frames.effective_channel)
    assert abs(decibels(estimate.predicted_nmse.mean() / measured.mean())) < 0.4


def test_als_takes_chains_and_says_what_it_cannot_take():
    sensing, frames, y, _ = link("four chains", 60, B=10)
    estimate = dmatorch.als(y, sensing, frames.symbols[:, :1])
    assert dmatorch.nmse_db(estimate.effective_channel, frames.effective_channel) < -55
    sensing, frames, y, _ = link("per subcarrier", 60, B=2)
    with pytest.raises(ValueError, match=r"differ by subcarrier.*rank_one=False"):
        dmatorch.als(y, sensing, frames.symbols[:, :1])
    with pytest.raises(ValueError, match="differ by subcarrier"):
        DMAParafacReceiver(sensing, rank_one=False)(y, frames.symbols[:, :1])


def test_a_dead_element_is_traced_to_its_subcarrier_and_chain():
    sensing, frames, y, _ = link("both", 10, B=2)
    sensing.weights[5, :, 9] = 0
    with pytest.raises(ValueError, match="rank 3 on subcarrier 5 for chain 2"):
        closed_form(y, sensing, frames.symbols[:, :1])


@pytest.mark.parametrize("condition", [100, 1500])
@pytest.mark.parametrize("unrolled", [False, True])
def test_als_has_no_floor_on_an_ill_conditioned_matrix(condition, unrolled):
    draws = (torch.randn(n, 8, dtype=torch.complex64, generator=seeded(n)) for n in (16, 8))
    U, V = (torch.linalg.qr(draw).Q for draw in draws)
    F = (U * condition ** -torch.linspace(0, 1, 8)) @ V.mH
    frames = Scenario(channels=IIDChannels(8, 8)).draw(20, generator=seeded())
    y, pilots = transmit(*frames, F), frames.symbols[:, :1]
    estimate = DMAParafacReceiver(F)(y, pilots) if unrolled else dmatorch.als(y, F, pilots)
    assert estimate.effective_channel.dtype == torch.complex64
    assert dmatorch.nmse_db(estimate.effective_channel, frames.effective_channel) < -70


def test_a_constant_matrix_is_factorised_once_and_a_changed_one_again(monkeypatch):
    calls, qr = [], torch.linalg.qr
    monkeypatch.setattr(torch.linalg, "qr", lambda F: calls.append(1) or qr(F))
    data, beamformer = simulate(), dmatorch.LorentzianBeamformer(8, 4, generator=seeded())
    layer = DMAParafacReceiver(beamformer, rank_one=True)
    with torch.no_grad():
        layer(data.y, data.pilots), layer(data.y, data.pilots)
        assert len(calls) == 1
        beamformer.phases += 0.1
        G = layer(data.y, data.pilots).effective_channel
    assert distance(G, closed_form(data.y, beamformer(), data.pilots).effective_channel) < 1e-12
    scale = torch.ones((), requires_grad=True)
    (G * scale).abs().sum().backward()  # A result without gradient can still enter a graph.
    assert scale.grad > 0


@pytest.mark.parametrize("kind", ["both", "uplink"])
def test_gradients_reach_every_weight(kind):
    options = SENSINGS[kind] | {"num_chains": 2}
    F = torch.randn(2, 3, 4, dtype=torch.complex128, generator=seeded())
    y = torch.randn(1, 2, 3, 6, dtype=torch.complex128, generator=seeded(1))
    layer = DMAParafacReceiver(Sensing(F, **options), rank_one=True)

    def channel(F):
        return layer(y, y[0, 0, 0, :1], training_matrix=Sensing(F, **options)).effective_channel

    assert torch.autograd.gradcheck(channel, F.requires_grad_(), atol=1e-4, fast_mode=True)


def test_a_prior_takes_its_waveguide_along_and_a_move_stays_with_the_receiver():
    data = simulate()
    (trained, unit), layer = data.m[:2], DMAParafacReceiver(data.F)

    def channel(layer):
        return layer(data.y, data.pilots).effective_channel

    plain = DMAParafacReceiver(data.F, prior=make_prior("gaussian"), waveguide=trained)
    moved = plain.for_waveguide(unit)
    expected = channel(moved)
    layer.prior = moved.prior
    assert torch.equal(layer.waveguide, trained)
    assert torch.equal(channel(layer), channel(plain))
    DMAParafacReceiver(data.F, prior=moved.prior, waveguide=trained)
    assert torch.equal(channel(moved), expected)
    plain.prior = moved.prior = make_prior("gaussian")
    assert plain.waveguide is None
    assert torch.equal(channel(moved), expected)


def test_a_geometric_prior_without_a_waveguide_takes_its_arrays():
    m = dmatorch.waveguide_response((2, 2))
    dma = dmatorch.DMA((2, 2), waveguide=m)
    layer = DMAParafacReceiver(dma.beamformer(2), prior=GeometricPrior((2, 2)), dma=dma)
    assert torch.equal(layer.waveguide, m)


def test_a_released_state_dict_loads():
    record = torch.load("tests/fixtures/receiver_v1_learned.pt", weights_only=True)
    layer = dmatorch.load_receiver("tests/fixtures/receiver_v1_learned.pt")
    layer.waveguide = None
    layer.load_state_dict(record["state"])
    assert set(layer.state_dict()) >= set(record["state"])
    assert torch.equal(layer.state_dict()["waveguide_pairs"], record["state"]["waveguide_pairs"])
    assert layer.waveguide is not None


@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("fault", ["another F", "conjugate", "phase errors", "second sender"])
def test_frames_that_miss_the_model_are_not_predicted_to_be_good(fault, told, with_prior):
    sensing, frames, y, noise = link("plain", 20, B=30)
    F = sensing.weights
    if fault == "second sender":
        y = y + transmit(*Scenario().draw(30, generator=seeded(5)), F) / 2
    elif fault == "phase errors":
        F = dmatorch.system.add_phase_errors(F, 0.2, generator=seeded(5))
    else:
        F = F.conj() if fault == "conjugate" else designs.random_phases(32, 16, generator=seeded(5))
    receiver = DMAParafacReceiver(F, prior=make_prior("gaussian", 8, 16) if with_prior else None)
    estimate = receiver(y, frames.symbols[:, :1], noise_variance=noise if told else None)
    error = decibels(nmse(estimate.effective_channel, frames.effective_channel).mean())
    assert decibels(estimate.predicted_nmse.mean()) > min(error, 0) - 4
