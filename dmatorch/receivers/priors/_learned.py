"""A Gaussian estimate whose covariance a small network predicts for each frame."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from dmatorch._core.checks import is_eager
from dmatorch._core.delay import delay_ramp
from dmatorch._core.linalg import power, solve_hermitian
from dmatorch._core.module import as_pairs, from_pairs
from dmatorch.receivers.priors._conditioning import Conditioned, Model
from dmatorch.receivers.priors._examples import Examples, cluster_directions
from dmatorch.receivers.priors._fitted import FittedPrior, MixturePrior
from dmatorch.receivers.priors._prior import Posterior, PriorContext
from dmatorch.receivers.priors._view import View, probes
from dmatorch.system import Sensing

_CLUSTERED_FRAMES = 8192
_MOST_DELAYS = 16
# With less noise than this, for samples of about unit power, single precision shows in the result.
_LEAST_SINGLE = 1e-5
_PROBES = 2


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

    With M < N it predicts no error: its variances are trained for the estimate, and say too little
    about the part of a channel that the samples do not see.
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
        examples = Examples.of(effective_channels, example_nmse, example_sensing)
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
        directions, _ = cluster_directions(some, 2, num_directions, generator)
        delays, _ = cluster_directions(some.mT, 3, self.num_delays, generator)
        self.directions = nn.Parameter(as_pairs(directions))
        self.delays = nn.Parameter(as_pairs(delays))
        self.to(G.real.dtype)

    def posterior(self, context: PriorContext) -> Posterior:
        posterior, (M, N) = super().posterior(context), context.training_matrix.shape[-2:]
        return posterior if M >= N else replace(posterior, variance=None)

    def _allocate(self, **sizes: int) -> None:
        super()._allocate(**sizes)
        K, N, R, D = self.num_subcarriers, self.num_elements, self.num_delays, self.num_directions
        weights = self.depth * self.width * (R * (D + 2) + self.width)
        self._check_stored(weights + K * (K + N * N + R) + D * N)
        self.start = MixturePrior._blank(num_subcarriers=K, num_elements=N, num_components=1)
        self.directions = nn.Parameter(torch.empty(D, N, 2))
        self.delays = nn.Parameter(torch.empty(R, K, 2))
        self.networks: list[Network] = nn.ModuleList(  # type: ignore[assignment]
            Network(R * (D + 2) + 1, self.width, R * (D + 2)) for _ in range(self.depth)
        )

    def _fit(self, model: Model, view: View, context: PriorContext) -> Conditioned:
        (_, K, M), R, D = model.b.shape, self.num_delays, self.num_directions
        flat = model.A.shape[-3] == 1
        model.check_system(max((min(K, R) if flat else K) ** 2, D) * M * M)
        ramp = delay_ramp(context.observation)
        observation = context.observation * ramp.conj()
        if not flat:  # The hardware's own delay is no part of the channel's.
            weights = context.training_matrix.flatten(-2)
            ramp = ramp * delay_ramp(weights if weights.ndim == 3 else weights[None]).conj()
        model = model._replace(b=model.b * ramp.conj())
        directions, delays = (from_pairs(p).to(model.b) for p in (self.directions, self.delays))
        if context.previous is None or K > R:
            start = self.start._fit(model, view, context)
        if context.previous is None:
            previous = start.mean
        else:
            previous = context.previous / view.factor * ramp.conj()
        level = view.level[:, None, None]  # The network sees powers in the context's units.
        # The delays overlap, and their regularised dual basis tells them apart better.
        overlap = delays @ delays.mH + 0.03 * torch.eye(R, device=delays.device)
        analysis = torch.linalg.solve_ex(overlap, delays).result.conj()
        variances = _variances(
            self.networks[min(context.iteration, self.depth - 1)],
            power(analysis @ (previous * level) @ directions.mH),
            power(analysis @ observation).mean(-1),
            context.noise_variance,
        )
        variances = variances / level.square()
        directions = directions * math.sqrt(self.num_elements)
        if K <= R:
            fit = grid_fit(model, delays, directions, variances)
            return fit._replace(mean=fit.mean * ramp)
        span, triangle = torch.linalg.qr(delays.mT)
        outside = start.mean - span @ (span.mH @ start.mean)
        if flat:  # The samples outside the span then say nothing of the paths.
            inside = model._replace(b=span.mH @ model.b)
            fit = grid_fit(inside, triangle.mT, directions, variances)
            mean, leftover = span @ fit.mean, torch.maximum(fit.leftover, start.leftover)
        else:
            inside = model._replace(b=model.b - model.apply(outside))
            fit = grid_fit(inside, delays, directions, variances)
            mean, leftover = fit.mean, start.leftover
        beyond = 1 - power(span.mH @ from_pairs(self.start.basis_pairs).to(span)).sum(0).detach()
        variance = beyond.clamp_min(0) * start.variance + fit.variance.sum(1, keepdim=True) / K
        return Conditioned((mean + outside) * ramp, variance, leftover, fit.log_weight)


def _variances(
    network: "Network", spectrum: torch.Tensor, energy: torch.Tensor, noise: torch.Tensor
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


class Network(nn.Module):
    """An MLP with one residual block."""

    def __init__(self, num_inputs: int, width: int, num_outputs: int) -> None:
        super().__init__()

        def linear(inputs: int, outputs: int) -> Any:
            return nn.utils.skip_init(nn.Linear, inputs, outputs, device=torch.get_default_device())

        self.entry = linear(num_inputs, width)
        self.block = nn.Sequential(
            nn.LayerNorm(width), linear(width, width), nn.GELU(), linear(width, width)
        )
        self.exit = nn.Sequential(nn.LayerNorm(width), nn.GELU(), linear(width, num_outputs))

    @torch.no_grad()
    def initialise(self, generator: torch.Generator) -> None:
        """PyTorch's usual weights, and a last layer of zeros: a flat spectrum to begin with."""
        layers = [layer for layer in self.modules() if isinstance(layer, nn.Linear)]
        for layer in layers:
            draws = torch.rand(layer.weight.shape, generator=generator, device=generator.device)
            layer.weight.copy_((2 * draws - 1) / math.sqrt(layer.in_features))
            layer.bias.zero_()
        layers[-1].weight.zero_()

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        hidden = self.entry(features.to(self.entry.weight.dtype))
        return self.exit(hidden + self.block(hidden)).to(features.dtype)


def grid_fit(
    model: Model, delays: torch.Tensor, directions: torch.Tensor, variances: torch.Tensor
) -> Conditioned:
    """G under the covariance Σ_r u_r u_rᴴ ⊗ (Σ_i v_ri d_i d_iᴴ + v_r · I).

    `delays (R, K)` are the u, `directions (D, N)` the d, and `variances (B, R, D + 1)` the v. The
    exact error would cost several times the estimate. Instead a few fixed channels of that
    covariance, and a few of noise, go through the same filter, and their errors are measured.
    """
    (_, K, M), (D, N) = model.b.shape, directions.shape

    def piece(model: Model, variances: torch.Tensor) -> Conditioned:
        dtype = model.b.dtype
        if not is_eager(model.noise) or (model.noise < _LEAST_SINGLE).any():
            model = model._replace(b=model.b.to(torch.complex128), A=model.A.to(torch.complex128))
        b = model.b
        mean, *rest = _filter(model, delays.to(b), directions.to(b), variances.to(b.real))
        return Conditioned(mean.to(dtype), *(value.to(dtype.to_real()) for value in rest))

    size = max(K * M, len(delays) * M) * K * M + 2 * _PROBES * len(delays) * (D + N)
    if model.A.shape[-3] > 1:
        size += K * K * D * M
    elif model.A.ndim == 4:
        size += D * M * M
    return model.in_pieces(piece, size, variances)


def _filter(
    model: Model, U: torch.Tensor, directions: torch.Tensor, v: torch.Tensor
) -> Conditioned:
    (b, noise, _, A), (_, K, M), (D, N) = model, model.b.shape, directions.shape
    atoms = torch.cat([directions, torch.eye(N, dtype=b.dtype, device=b.device)])
    system = _covariance(A, U, directions, v)
    system.diagonal(dim1=-2, dim2=-1).add_(noise[:, None])
    v = torch.cat([v[..., :-1], v[..., -1:].expand(-1, -1, N)], -1)

    def filtered(x: torch.Tensor) -> torch.Tensor:
        matched = torch.einsum("...kmn,...km->...kn", A.conj(), x)
        return U.mT @ ((v * (U.conj() @ matched @ atoms.mH)) @ atoms)

    with torch.no_grad():
        channels = U.mT @ ((v.sqrt() * probes(b, _PROBES, 1, len(U), D + N)) @ atoms)
        white = probes(b, _PROBES, 1, K, M).expand(-1, b.shape[0], -1, -1)
        tests = torch.cat([model.apply(channels), white])
    sides = torch.cat([b.unsqueeze(0), tests]).flatten(2).movedim(0, 1)
    x = solve_hermitian(system, sides).movedim(1, 0).unflatten(2, (K, M))
    leftover = noise * (white.conj() * x[-_PROBES:]).real.sum((2, 3)).mean(0)
    with torch.no_grad():
        answers = filtered(x[1:])
        missed = power(channels - answers[:_PROBES]).mean((0, 3))
        admitted = noise[:, None] * power(answers[_PROBES:]).mean((0, 3))
        variance = missed * (b.conj() * x[0]).real.mean((1, 2)).unsqueeze(-1) + admitted
    return Conditioned(filtered(x[0]), variance, leftover, torch.zeros_like(noise))


def _covariance(
    A: torch.Tensor, U: torch.Tensor, directions: torch.Tensor, v: torch.Tensor
) -> torch.Tensor:
    """That of the noiseless samples, `(B, K·M, K·M)`."""
    K, M = U.shape[1], A.shape[-2]
    seen, pairs = directions @ A.mT, _outer(U)
    if A.shape[-3] == 1:
        outer = torch.cat([_outer(seen), (A @ A.mH).flatten(-2).unsqueeze(-2)], -2).squeeze(-3)
        spatial = (v @ torch.view_as_real(outer).flatten(-2)).unflatten(-1, (M * M, 2))
        blocks = (pairs.mT @ torch.view_as_complex(spatial)).reshape(-1, K, K, M, M)
        return blocks.transpose(2, 3).reshape(-1, K * M, K * M)
    weights = (pairs.mT @ v.to(pairs)).unflatten(1, (K, K))
    along = torch.einsum("...kli,...kip->...klip", weights[..., :-1], seen)
    blocks = torch.einsum("...klip,...liq->...kplq", along, seen.conj())
    around = torch.einsum("...kpn,...lqn->...kplq", A, A.conj()) * weights[:, :, None, :, -1:]
    return (blocks + around).reshape(-1, K * M, K * M)


def _outer(vectors: torch.Tensor) -> torch.Tensor:
    return (vectors.unsqueeze(-1) * vectors.conj().unsqueeze(-2)).flatten(-2)
