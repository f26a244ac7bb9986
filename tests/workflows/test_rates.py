"""The comparison of net rates: its baselines against literal versions, and its bookkeeping."""

import pytest
import torch

from dmatorch import DMA, QAM, ResourceGrid, Scenario, simulate, waveguide_response
from dmatorch.analysis.beamforming import precode
from dmatorch.system.channels import ClusteredChannels
from dmatorch.workflows import compare_receivers
from dmatorch.workflows._comparisons import _rates

ARRAY = DMA((4, 4), waveguide=waveguide_response((4, 4)), num_chains=4)
SMALL = {"shape": (2, 4), "num_subcarriers": 2, "num_steps": 1, "num_validation_frames": 4}


def draw(count, **options):
    scenario = Scenario(channels=ClusteredChannels(ARRAY, num_subcarriers=2), **options)
    return scenario.draw(count, generator=torch.Generator().manual_seed(0))


def test_the_usual_rule_matches_phases_and_forces_zeros_with_equal_powers():
    G = draw(3, grid=ResourceGrid.block(2, 2, 2)).effective_channel[:, :, :1]
    precoder = _rates._usual(G, ARRAY, noise_variance=torch.full((3,), 1e-7))
    own = torch.where(torch.arange(16) // 4 % 2 == 0, G[:, 0, 0], G[:, 1, 0])
    aligned = (own * (2 * precoder.weights - 1j)).view(3, 4, 4)
    torch.testing.assert_close(aligned.sum(-1).abs(), aligned.abs().sum(-1))
    sent = precoder.weights[..., None] * precoder.digital[:, 0].repeat_interleave(4, 1)
    assert (G[:, :, 0] @ sent).flip(1).diagonal(0, 1, 2).abs().max() < 1e-3
    torch.testing.assert_close(precoder.digital.abs().square().sum(-2), torch.full((3, 1, 2), 0.5))


def test_the_digital_array_is_a_matched_filter_of_the_same_radiated_power():
    frames, noise = draw(3), torch.full((3,), 0.2)
    G = frames.effective_channel.unsqueeze(1)
    digital = _rates._fully_digital(G, ARRAY, noise_variance=noise)
    radiated = precode(G, ARRAY, noise_variance=noise).radiated_power
    snr = radiated[:, None] * frames.channel.abs().square().sum(-1) / 0.2
    torch.testing.assert_close(digital.radiated_power, radiated)
    torch.testing.assert_close(
        digital.rates(G, noise_variance=noise)[:, 0], (1 + snr).log2().mean(1)
    )


def test_a_sweep_keeps_each_chains_strongest_beam_and_what_it_measured():
    grid = ResourceGrid.block(2, 2, 2)
    frames, examples = draw(5, grid=grid), draw(200).effective_channel
    F, G = _rates._codebook(examples, ARRAY, 3), frames.effective_channel
    y = simulate(frames, ARRAY(F), 80, generator=torch.Generator().manual_seed(0)).y
    swept = _rates._Sweep(F, ARRAY, QAM(16))(y, grid=grid, noise_variance=1e-8)
    for c in range(4):
        own = slice(4 * c, 4 * c + 4)
        best = (G[:, c % 2, :, own] @ F[:, own].mT).abs().square().sum(1).argmax(-1)
        assert torch.equal(swept.weights[:, own], F[best, own])
    error = ((swept.effective_channel - G) * swept.weights[:, None, None]).unflatten(-1, (4, 4))
    assert error.sum(-1).abs().max() < 1e-2

    def gain(F):
        return ARRAY(F).apply(examples).abs().square().mean(1).view(-1, 3, 4).amax(1).mean()

    assert gain(F) > 1.3 * gain(ARRAY.elements.random((3, 16), torch.Generator().manual_seed(0)))


def test_training_is_charged_to_all_but_the_oracles():
    comparison = compare_receivers(
        coherence=12, num_users=2, num_chains=2, num_states=1, snr_db=[10], num_runs=12, **SMALL
    )
    states = comparison.more_results["states"]
    assert {row["num_states"] for row in states.rows} == {1, 2, 4}
    for row in states.rows:
        share = 1 if "oracle" in row["method"] else 1 - 2 * row["num_states"] / 12
        assert row["net_rate"] == pytest.approx(share * row["sum_rate"])
    *estimated, usual, ours, digital = (row["sum_rate"] for row in comparison.results.rows)
    assert max(*estimated, usual) < ours < digital
    with pytest.raises(ValueError, match="leave nothing of a coherence of 8"):
        compare_receivers(coherence=8, num_states=4, **SMALL)


def test_moving_users_are_served_with_what_was_known_a_frame_earlier():
    results = compare_receivers(
        coherence=1000, speed_kmh=[1, 300], sequence_length=2, num_runs=16, **SMALL
    ).results
    limit = results.column("sum_rate", "precode, true channels (oracle)")
    for name in ("predicted channel", "last estimate", "no memory"):
        slow, fast = results.column("sum_rate", f"precode, {name}") / limit
        assert fast + 0.02 < slow < 1
