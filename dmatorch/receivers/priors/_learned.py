"""A Gaussian estimate whose covariance a small network predicts for each frame."""

import math
from dataclasses import replace

import torch
from torch import nn

from dmatorch._core.checks import check_count
from dmatorch._core.delay import delay_ramp
from dmatorch._core.linalg import nonzero, power, solve_hermitian
from dmatorch._core.module import as_pairs, from_pairs
from dmatorch.receivers.priors._base import FittedPrior, example_frames
from dmatorch.receivers.priors._clustering import cluster_directions, strongest_directions
from dmatorch.receivers.priors._context import PriorContext
from dmatorch.receivers.priors._mixture import MixturePrior
from dmatorch.receivers.priors._network import Network

_CLUSTERED_FRAMES = 8192
_MOST_DELAYS = 16


class LearnedPrior(FittedPrior):
    """A trainable prior, started from examples `effective_channels (frames, K, N)`.

    It sees a channel as independent paths on a grid of `num_delays` frequency responses and
    `num_directions` array responses. In each iteration a network of `width` units reads the last
    estimate's power on that grid, and the noise level, and predicts every path's variance. The
    answer is the LMMSE estimate under those variances, so it always follows from the observation.
    The first iteration starts from the examples' LMMSE estimate.

    Both dictionaries start from the examples and are trained, so no array geometry is assumed.
    Each frame's mean delay is removed first, so timing offsets cost nothing. `depth` iterations
    have a network each, and further ones use the last again. `num_delays` is 1.5 K by default,
    at most 16; an iteration solves one system of size P · min(K, `num_delays`) per frame.
    """

    _SIZES = ("num_subcarriers", "num_elements", "depth", "num_directions", "num_delays", "width")
    depth: int
    num_directions: int
    num_delays: int
    width: int

    def __init__(
        self,
        effective_channels: torch.Tensor,
        *,
        depth: int = 2,
        num_directions: int = 64,
        num_delays: int | None = None,
        width: int = 256,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        G = example_frames(effective_channels)
        _, K, N = G.shape
        if num_delays is None:
            num_delays = min(3 * K // 2, _MOST_DELAYS)
        self._allocate(
            num_subcarriers=K,
            num_elements=N,
            depth=check_count("depth", depth),
            num_directions=check_count("num_directions", num_directions),
            num_delays=check_count("num_delays", num_delays),
            width=check_count("width", width),
        )
        generator = generator or torch.Generator().manual_seed(0)
        for network in self.networks:
            network.initialise(generator)
        G = G * delay_ramp(G).conj()
        self.start = MixturePrior(G, num_components=1)
        some = G[:: math.ceil(len(G) / _CLUSTERED_FRAMES)]
        directions, _ = cluster_directions(strongest_directions(some, 2), num_directions, generator)
        delays, _ = cluster_directions(strongest_directions(some.mT, 3), num_delays, generator)
        self.directions = nn.Parameter(as_pairs(directions))
        self.delays = nn.Parameter(as_pairs(delays))
        self.to(device=G.device, dtype=G.real.dtype)

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        K, N, R, M = self.num_subcarriers, self.num_elements, self.num_delays, self.num_directions
        self.start = MixturePrior._blank(num_subcarriers=K, num_elements=N, num_components=1)
        self.directions = nn.Parameter(torch.zeros(M, N, 2))
        self.delays = nn.Parameter(torch.zeros(R, K, 2))
        self.networks: list[Network] = nn.ModuleList(  # type: ignore[assignment]
            Network(R * (M + 2) + 1, self.width, R * (M + 2)) for _ in range(self.depth)
        )

    def forward(self, context: PriorContext) -> torch.Tensor:
        self._check_sizes(context)
        ramp = delay_ramp(context.observation)
        observation, noise = context.observation * ramp.conj(), context.noise_variance
        if context.previous is None:
            previous = self.start(replace(context, observation=observation))
        else:
            previous = context.previous * ramp.conj()
        # The network sees G in units of F's size, and so works for F at any scale.
        size = nonzero(power(context.training_matrix).sum(-1).mean(-1)).sqrt()[..., None, None]
        F = context.training_matrix / size
        directions, delays = from_pairs(self.directions).to(F), from_pairs(self.delays).to(F)
        # The delays overlap, and their regularised dual basis tells them apart better.
        overlap = delays @ delays.mH + 0.03 * torch.eye(self.num_delays, device=F.device)
        analysis = torch.linalg.solve_ex(overlap, delays).result.conj()
        variances = _variances(
            self.networks[min(context.iteration, self.depth - 1)],
            power(analysis @ (previous * size) @ directions.mH),
            power(analysis @ observation).mean(-1),
            noise,
        )
        directions = directions * math.sqrt(self.num_elements)
        return _lmmse(observation, F, delays, directions, variances, noise) * (ramp / size)


def _variances(
    network: Network, spectrum: torch.Tensor, energy: torch.Tensor, noise: torch.Tensor
) -> torch.Tensor:
    """`(B, R, M + 1)`: at each delay, the variance along each direction and along all of them."""
    _, R, M = spectrum.shape
    shape = (spectrum + 1e-4).log()
    features = [  # Each shifted and scaled to be of order 1.
        (shape - shape.mean(-1, keepdim=True)).flatten(1) / 2,
        (energy + 1e-5).log() / 3 + 1,
        (energy / noise[:, None] + 1e-2).log() / 3,
        noise[:, None].log() / 2 + 3,
    ]
    output = network(torch.cat(features, 1))
    factors = (10 * torch.tanh((output - 2) / 10)).exp()  # Unbounded, they diverge.
    along, around, level = factors.split([R * M, R, R], dim=1)
    along = along.unflatten(1, (R, M)) * (30 / M * level * energy).unsqueeze(-1)
    return torch.cat([along, (0.05 * around * energy).unsqueeze(-1)], -1)


def _lmmse(
    observation: torch.Tensor,
    F: torch.Tensor,
    delays: torch.Tensor,
    directions: torch.Tensor,
    variances: torch.Tensor,
    noise: torch.Tensor,
) -> torch.Tensor:
    """G under the covariance Σ_r u_r u_rᴴ ⊗ (Σ_i v_ri d_i d_iᴴ + v_r · I)."""
    U = delays
    if delays.shape[1] > delays.shape[0]:  # Only the delays' span matters.
        basis, triangle = torch.linalg.qr(delays.mT)
        observation, U = basis.mH @ observation, triangle.mT
    B, K, P = observation.shape
    seen = directions @ F.mT
    outer = torch.cat([_outer(seen), (F @ F.mH).flatten(-2).unsqueeze(-2)], -2)
    spatial = (variances @ torch.view_as_real(outer).flatten(-2)).unflatten(-1, (P * P, 2))
    blocks = (_outer(U).mT @ torch.view_as_complex(spatial)).reshape(B, K, K, P, P)
    system = blocks.transpose(2, 3).reshape(B, K * P, K * P)
    system.diagonal(dim1=-2, dim2=-1).add_(noise[:, None])
    x = solve_hermitian(system, observation.reshape(B, 1, K * P)).reshape(B, K, P)
    x = U.conj() @ x
    paths = (variances[..., :-1] * (x @ seen.mH)) @ directions
    return delays.mT @ (paths + variances[..., -1:] * (x @ F.conj()))


def _outer(vectors: torch.Tensor) -> torch.Tensor:
    return (vectors.unsqueeze(-1) * vectors.conj().unsqueeze(-2)).flatten(-2)
