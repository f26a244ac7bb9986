"""Predicted against measured error of the fitted priors, with 8 states for 16 elements."""

import torch

import dmatorch
from dmatorch.receivers.priors import GaussianPrior, LearnedPrior, MixturePrior
from dmatorch.system import simulate
from dmatorch.system.channels import ClusteredChannels
from dmatorch.training import design_beamformer

SNRS = (0.0, 10.0, 20.0, 30.0)
STEPS = 400


def errors(
    receiver: dmatorch.DMAParafacReceiver, source: ClusteredChannels, snr_db: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The measured and the predicted NMSE of one new frame at each SNR."""
    m = dmatorch.waveguide_response((4, 4))
    frames = dmatorch.Scenario(channels=source, waveguide=m).draw(len(snr_db))
    F = receiver.training_matrix
    y, noise = simulate(frames, F, snr_db, generator=torch.default_generator)
    estimate = receiver(y, frames.symbols[:, :1], noise_variance=noise)
    measured = dmatorch.nmse(estimate.effective_channel, frames.effective_channel)
    assert estimate.predicted_nmse is not None
    return measured, estimate.predicted_nmse


def main() -> None:
    torch.manual_seed(0)
    source = ClusteredChannels((4, 4))
    G = source.sample(4000) * dmatorch.waveguide_response((4, 4))
    beamformer = dmatorch.LorentzianBeamformer(8, 16).requires_grad_(False)
    design_beamformer(beamformer, effective_channels=G, num_restarts=1)
    print(f"measured NMSE in dB (predicted in brackets) at {SNRS} dB")
    for kind in (GaussianPrior, MixturePrior, LearnedPrior):
        prior = kind(G)
        receiver = dmatorch.DMAParafacReceiver(
            beamformer, prior=prior, constellation=dmatorch.QAM(64)
        )
        if kind is LearnedPrior:
            optimiser = torch.optim.Adam(prior.parameters(), 2e-3)
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
            for _ in range(STEPS):
                optimiser.zero_grad()
                measured, _ = errors(receiver, source, torch.linspace(0, 30, 48))
                measured.reshape(4, -1).mean(1).log().mean().backward()
                optimiser.step()
                schedule.step()
        torch.manual_seed(1)
        with torch.no_grad():
            pairs = [errors(receiver, source, torch.full((500,), snr_db)) for snr_db in SNRS]
        cells = [[f"{10 * part.mean().log10():.1f}" for part in pair] for pair in pairs]
        print(f"| `{kind.__name__}` |", *(f"{a} ({b}) |" for a, b in cells), flush=True)


if __name__ == "__main__":
    main()
