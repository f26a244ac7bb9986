"""Frames and receivers that many tests share."""

from functools import cache, partial
from types import SimpleNamespace

import torch

from dmatorch import (
    QAM,
    DMAParafacReceiver,
    LorentzianBeamformer,
    Scenario,
    als,
    closed_form,
    transmit,
)
from dmatorch.receivers.priors import GaussianPrior, LearnedPrior, MixturePrior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels, IIDChannels

PLAIN = ("als", "closed form", "closed form, decisions", "layer", "layer, decisions")
PLAIN += ("layer, rank one", "layer, rank one, decisions")
PRIORS = ("gaussian", "mixture", "learned")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def simulate(B=6, K=3, T=5, P=8, N=4, *, noise=0.01, dtype=torch.complex128, order=16, seed=0):
    generator = seeded(seed)
    scenario = Scenario(channels=IIDChannels(K, N), num_symbols=T, constellation=QAM(order))
    channel = scenario.channels.sample(B, generator=generator).to(dtype)
    H, m, s = frames = scenario.frames_for(channel, generator=generator)
    F = designs.random_phases(P, N, generator=generator, dtype=dtype)
    y = transmit(H, m, s, F, noise_variance=noise, generator=generator)
    G = frames.effective_channel
    return SimpleNamespace(H=H, m=m, s=s, F=F, y=y, G=G, pilots=s[:, :1], noise=noise)


@cache
def examples(K=3, N=4):
    return ClusteredChannels((1, N), num_subcarriers=K).sample(300, generator=seeded(1))


def make_prior(kind, K=3, N=4):
    G = examples(K, N)
    if kind == "gaussian":
        return GaussianPrior(G)
    if kind == "mixture":
        return MixturePrior(G, num_components=3)
    prior, generator = LearnedPrior(G, num_directions=6, width=8), seeded(2)
    with torch.no_grad():  # Away from the zero start, at which the network has no effect.
        for parameter in prior.parameters():
            parameter += 0.1 * torch.randn(parameter.shape, generator=generator)
    return prior


def make_layer(kind, K=3, P=8, N=4):
    return DMAParafacReceiver(
        LorentzianBeamformer(P, N, generator=seeded(3)),
        rank_one="rank one" in kind,
        constellation=QAM(16) if "decisions" in kind else None,
        prior=make_prior(kind, K, N) if kind in PRIORS else None,
    )


def make_receiver(kind, K=3, P=8, N=4):
    """A function `(y, F, pilots, noise_variance=None)` for each kind of receiver."""
    if kind.startswith("layer") or kind in PRIORS:
        layer = make_layer(kind, K, P, N)
        return lambda y, F, pilots, noise_variance=None: layer(
            y, pilots, noise_variance=noise_variance, training_matrix=F
        )
    grid = QAM(16) if "decisions" in kind else None
    function = als if kind == "als" else partial(closed_form, constellation=grid)
    return lambda y, F, pilots, noise_variance=None: function(y, F, pilots)


def distance(actual, expected):
    """The relative error over the whole tensor."""
    return float((actual - expected).detach().abs().max() / expected.detach().abs().max())
