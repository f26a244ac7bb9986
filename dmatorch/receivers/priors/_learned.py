"""A Gaussian estimate whose covariance a small network predicts for each frame."""

import math

import torch
from torch import nn

from dmatorch._core.delay import delay_ramp
from dmatorch._core.linalg import nonzero, power
from dmatorch._core.module import as_pairs, from_pairs
from dmatorch.receivers.priors._base import FittedPrior
from dmatorch.receivers.priors._clustering import cluster_directions, strongest_directions
from dmatorch.receivers.priors._conditioning import Fit, Model
from dmatorch.receivers.priors._context import PriorContext
from dmatorch.receivers.priors._examples import checked_examples
from dmatorch.receivers.priors._mixture import MixturePrior
from dmatorch.receivers.priors._network import Network
from dmatorch.receivers.priors._paths import paths_fit
from dmatorch.system import Sensing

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
    at most 16, and what lies outside their span keeps the examples' LMMSE estimate. An iteration
    solves one system of min(M, N) · min(K, `num_delays`) samples per frame, or of min(M, N) · K if
    the weights differ by subcarrier. `example_nmse` and `example_sensing` are as for
    `GaussianPrior`, and act on the LMMSE estimate.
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
        example_nmse: float | torch.Tensor | None = None,
        example_sensing: torch.Tensor | Sensing | None = None,
    ) -> None:
        super().__init__()
        examples = checked_examples(effective_channels, example_nmse, example_sensing)
        G = examples.G * delay_ramp(examples.G).conj()
        _, K, N = G.shape
        with G.device:
            self._allocate(
                num_subcarriers=K,
                num_elements=N,
                depth=depth,
                num_directions=num_directions,
                num_delays=min(3 * K // 2, _MOST_DELAYS) if num_delays is None else num_delays,
                width=width,
            )
            generator = generator or torch.Generator().manual_seed(0)
            for network in self.networks:
                network.initialise(generator)
            self.start._learn(examples._replace(G=G), generator)
            some = G[:: math.ceil(len(G) / _CLUSTERED_FRAMES)]
            directions, delays = (
                cluster_directions(strongest_directions(rows, each), count, generator)[0]
                for rows, each, count in ((some, 2, num_directions), (some.mT, 3, self.num_delays))
            )
            self.directions = nn.Parameter(as_pairs(directions))
            self.delays = nn.Parameter(as_pairs(delays))
            self.to(G.real.dtype)

    def _num_stored(self) -> int:
        K, N, R, D = self.num_subcarriers, self.num_elements, self.num_delays, self.num_directions
        return self.depth * self.width * (R * (D + 2) + self.width) + K * (K + N * N + R) + D * N

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        K, N, R, D = self.num_subcarriers, self.num_elements, self.num_delays, self.num_directions
        self.start = MixturePrior._blank(num_subcarriers=K, num_elements=N, num_components=1)
        self.directions = nn.Parameter(torch.empty(D, N, 2))
        self.delays = nn.Parameter(torch.empty(R, K, 2))
        self.networks: list[Network] = nn.ModuleList(  # type: ignore[assignment]
            Network(R * (D + 2) + 1, self.width, R * (D + 2)) for _ in range(self.depth)
        )

    def _fit(self, model: Model, context: PriorContext) -> Fit:
        (_, K, M), R, D = model.b.shape, self.num_delays, self.num_directions
        flat = model.A.shape[-3] == 1
        self._check_system(max((min(K, R) if flat else K) ** 2, D) * M * M, model)
        ramp = delay_ramp(context.observation)
        observation = context.observation * ramp.conj()
        if not flat:  # The hardware's own delay is no part of the channel's.
            weights = context.training_matrix.flatten(-2)
            ramp = ramp * delay_ramp(weights if weights.ndim == 3 else weights[None]).conj()
        model = model._replace(b=model.b * ramp.conj())
        directions, delays = (from_pairs(p).to(model.b) for p in (self.directions, self.delays))
        if context.previous is None or K > R:
            start = self.start._fit(model, context)
        previous = start.mean if context.previous is None else context.previous * ramp.conj()
        # The network sees G in units of A's size, and so works for A at any scale.
        size = power(model.A).sum((-2, -1)).mean(-1) / context.observation.shape[-1]
        size = nonzero(size).sqrt()[..., None, None]
        # The delays overlap, and their regularised dual basis tells them apart better.
        overlap = delays @ delays.mH + 0.03 * torch.eye(R, device=delays.device)
        analysis = torch.linalg.solve_ex(overlap, delays).result.conj()
        variances = _variances(
            self.networks[min(context.iteration, self.depth - 1)],
            power(analysis @ (previous * size) @ directions.mH),
            power(analysis @ observation).mean(-1),
            model.noise,
        )
        variances, directions = variances / size.square(), directions * math.sqrt(self.num_elements)
        if K <= R:
            fit = paths_fit(model, delays, directions, variances)
            return fit._replace(mean=fit.mean * ramp)
        span, triangle = torch.linalg.qr(delays.mT)
        outside = start.mean - span @ (span.mH @ start.mean)
        if flat:  # The samples outside the span then say nothing of the paths.
            inside = model._replace(b=span.mH @ model.b)
            fit = paths_fit(inside, triangle.mT, directions, variances)
            mean, leftover = span @ fit.mean, torch.maximum(fit.leftover, start.leftover)
        else:
            inside = model._replace(b=model.b - model.apply(outside))
            fit = paths_fit(inside, delays, directions, variances)
            mean, leftover = fit.mean, start.leftover
        beyond = 1 - power(span.mH @ from_pairs(self.start.basis_pairs).to(span)).sum(0).detach()
        variance = beyond.clamp_min(0) * start.variance + fit.variance.sum(1, keepdim=True) / K
        return Fit((mean + outside) * ramp, variance, leftover, fit.log_weight)


def _variances(
    network: Network, spectrum: torch.Tensor, energy: torch.Tensor, noise: torch.Tensor
) -> torch.Tensor:
    """`(B, R, D + 1)`: at each delay, the variance along each direction and along all of them."""
    _, R, D = spectrum.shape
    shape = (spectrum + 1e-4).log()
    features = [  # Each shifted and scaled to be of order 1.
        (shape - shape.mean(-1, keepdim=True)).flatten(1) / 2,
        (energy + 1e-5).log() / 3 + 1,
        (energy / noise[:, None] + 1e-2).log() / 3,
        noise[:, None].log() / 2 + 3,
    ]
    output = network(torch.cat(features, 1))
    factors = (10 * torch.tanh((output - 2) / 10)).exp()  # Unbounded, they diverge.
    along, around, level = factors.split([R * D, R, R], dim=1)
    along = along.unflatten(1, (R, D)) * (30 / D * level * energy).unsqueeze(-1)
    return torch.cat([along, (0.05 * around * energy).unsqueeze(-1)], -1)
