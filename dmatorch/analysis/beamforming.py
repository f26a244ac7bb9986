"""The weights with which to send data once G is estimated, and the rate that they achieve.

One weight vector f `(..., N)` serves all subcarriers, and subcarrier k receives Σ_n G[k,n] f[n],
with nothing conjugated. As under nominal SNR, the noise does not depend on f. To steer at a
direction, take G = `steering_vector(...) * m` with K = 1.

With `dma=`, f is what the array is set to, and the weights of `dma` take its place in that sum.
The signals of several chains are combined at their best, so that their SNRs add.
"""

import math
from typing import Any

import torch

from dmatorch._core.checks import broadcast_batches, check_complex, check_variance
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import nonzero, power
from dmatorch.system import DMA, Elements, as_elements

__all__ = ["achievable_rate", "beamforming_gain", "data_weights"]

_MAX_STARTS = 8
_LONGEST_STEP = 100.0
_LEAST_PULL = 1e-3  # Of the mean power; it bounds the gradient of an element that nothing pulls.
_WORKSPACE = 2**21  # Complex numbers in the largest temporary.


def data_weights(
    effective_channel: torch.Tensor,
    *,
    limits: Any = None,
    num_iterations: int = 20,
    dma: DMA | None = None,
    differentiable: bool = False,
) -> torch.Tensor:
    """The weights f `(..., N)` that maximise `beamforming_gain` for G `(..., K, N)`.

    For K = 1 the maximum is exact. For more subcarriers it is a local one: the exact solutions
    for G's leading mode and for up to eight subcarriers are each refined by `num_iterations`
    steps that never lower the gain, and the best is kept. A frame that is all zero or not finite
    gets arbitrary weights within the limits.

    `limits` names the weights that an element can take: by default (j + exp(jφ)) / 2 for any φ;
    else those of a beamformer module, an arc (lowest φ, highest φ), or a complex table `(S,)`.
    A `dma` brings its own. The weights for its ideal elements are then refined through it, by as
    many steps again, towards a local maximum of the SNR.

    No gradient flows through the result unless it is `differentiable`. The values are then the
    same, and their gradient is an approximation: that of one more step in which each element
    turns along the Lorentzian circle, whatever its limits.

    >>> G = torch.tensor([[1, -1, 1j, -1j]])
    >>> round(beamforming_gain(G, data_weights(G)).item(), 4)
    4.0
    >>> round(beamforming_gain(G, data_weights(G, limits=torch.tensor([0, 1j]))).item(), 4)
    2.0
    """
    G = check_complex("effective_channel", effective_channel, "KN")
    check_limit("num_iterations", num_iterations, "iterations", minimum=0)
    K, N = G.shape[-2:]
    if dma is not None:
        if limits is not None:
            raise ValueError("a dma has its own limits; give dma or limits, not both")
        _check_fits(G, dma)
    weights, C = as_elements(dma or limits), 1 if dma is None else dma.num_chains
    frames = G.reshape(-1, K, N) if differentiable else G.detach().reshape(-1, K, N)
    if not len(frames):
        return G.new_zeros(*G.shape[:-2], N)
    peak = frames.detach().abs().amax((1, 2), keepdim=True)
    usable = peak.isfinite() & (peak > 0)
    pairs = torch.view_as_real(torch.where(usable, frames, 0).resolve_conj())
    frames = torch.view_as_complex(pairs / torch.where(usable, peak, 1)[..., None])

    def solve(piece: torch.Tensor) -> torch.Tensor:
        chains = piece.unflatten(-1, (C, -1)).transpose(1, 2).flatten(0, 1)
        f = _maximise(chains, weights, num_iterations).view(-1, N)
        return f if dma is None else _refine(piece, f, dma, weights, num_iterations)

    size = max(1, _WORKSPACE // ((_MAX_STARTS + 1) * N * max(K, weights.workspace(N))))
    if dma is not None and dma.coupling is not None:
        size = min(size, max(1, _WORKSPACE // (K * N * N)))
    f = torch.cat([solve(piece) for piece in frames.detach().split(size)])
    if frames.requires_grad:
        pull = _pull(frames, f, dma)[1]
        least = nonzero(_LEAST_PULL * power(pull.detach()).mean(-1, keepdim=True))
        turned = pull / (2 * (power(pull) + least).sqrt())
        f = f + (turned - turned.detach())
    return f.view(*G.shape[:-2], N)


def beamforming_gain(
    effective_channel: torch.Tensor, weights: torch.Tensor, *, dma: DMA | None = None
) -> torch.Tensor:
    """|Σ_n G[k,n] f[n]|², averaged over subcarriers: `(...)` for G `(..., K, N)`, f `(..., N)`."""
    return _powers(effective_channel, weights, dma, whitened=False).mean(-1)


def achievable_rate(
    effective_channel: torch.Tensor,
    weights: torch.Tensor,
    *,
    noise_variance: float | torch.Tensor,
    dma: DMA | None = None,
) -> torch.Tensor:
    """log2(1 + |Σ_n G[k,n] f[n]|² / noise_variance), averaged over subcarriers, in bit/s/Hz.

    Give the true G, and weights made from an estimate. The rate is Shannon's for Gaussian symbols
    of unit energy and a detector that knows each subcarrier's resulting scalar gain, so it counts
    the estimate's error in the weights only, and not the time spent on training. It is
    differentiable in G, the weights and the noise.

    >>> ones = torch.ones(8, 2, dtype=torch.complex64)
    >>> round(achievable_rate(ones, ones[0], noise_variance=4 / 3).item(), 4)
    2.0
    """
    powers = _powers(effective_channel, weights, dma, whitened=True)
    variance = check_variance(noise_variance, powers)
    broadcast_batches(frames=powers.shape[:-1], noise_variance=variance.shape)
    return (powers / variance.unsqueeze(-1)).log1p().mean(-1) / math.log(2)


def _powers(
    effective_channel: torch.Tensor, weights: torch.Tensor, dma: DMA | None, *, whitened: bool
) -> torch.Tensor:
    G = check_complex("effective_channel", effective_channel, "KN")
    f = check_complex("weights", weights, "N")
    if f.shape[-1] != G.shape[-1]:
        raise ValueError(f"weights must have shape (..., {G.shape[-1]}), got {tuple(f.shape)}")
    broadcast_batches(effective_channel=G.shape[:-2], weights=f.shape[:-1])
    if dma is None:
        received = (G * f.unsqueeze(-2)).sum(-1)
        return received.real.square() + received.imag.square()
    _check_fits(G, dma)
    dtype = torch.promote_types(G.dtype, f.dtype)
    sensing = dma(f.to(dtype).unsqueeze(-2))
    return power((sensing.whitened() if whitened else sensing).apply(G.to(dtype))).sum(-1)


def _check_fits(G: torch.Tensor, dma: DMA) -> None:
    K = "K" if dma.frequencies is None else len(dma.frequencies)
    if G.shape[-1] != dma.num_elements or K not in ("K", G.shape[-2]):
        raise ValueError(
            f"effective_channel must have shape (..., {K}, {dma.num_elements}) for this array, "
            f"got {tuple(G.shape)}"
        )


def _maximise(G: torch.Tensor, weights: Elements, num_iterations: int) -> torch.Tensor:
    def combined(f: torch.Tensor) -> torch.Tensor:
        # The gain is convex in f, so raising its tangent Re(combined · f) raises it too.
        return (f @ G.mT).conj() @ G

    K = G.shape[1]
    if K == 1:
        return weights.matched(G[:, 0])
    leading = torch.linalg.svd(G, full_matrices=False).Vh[:, :1]
    f = weights.matched(torch.cat([leading, G[:, :: math.ceil(K / _MAX_STARTS)]], 1))
    for step in range(1, num_iterations + 1):
        # The exact step costs more, but leaves points at which the plain one is stuck.
        f = weights.matched(combined(f)) if step % 10 == 0 else weights.best(combined(f))
    winner = (f @ G.mT).abs().square().sum(-1).argmax(-1)
    return f[torch.arange(len(f), device=f.device), winner]


def _refine(
    G: torch.Tensor, f: torch.Tensor, dma: DMA, weights: Elements, num_iterations: int
) -> torch.Tensor:
    """Projected gradient ascent through `dma`, with a step for each frame that adapts."""
    gain, pull = _pull(G, f, dma)
    step = torch.ones_like(gain)
    for _ in range(num_iterations):
        trial = weights.nearest(f + step * pull / nonzero(pull.abs().mean(-1, keepdim=True)))
        new_gain, new_pull = _pull(G, trial, dma)
        kept = new_gain >= gain
        step = (step * torch.where(kept, 1.5, 0.5)).clamp(max=_LONGEST_STEP)
        f, gain, pull = (
            torch.where(kept, new, old)
            for new, old in ((trial, f), (new_gain, gain), (new_pull, pull))
        )
    return f


def _pull(G: torch.Tensor, f: torch.Tensor, dma: DMA | None) -> tuple[torch.Tensor, torch.Tensor]:
    """The gain over the noise `(B, 1)`, and its gradient in f, which is differentiable in G."""
    traced = G.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        f = f.detach().clone().requires_grad_()
        gain = _powers(G.clone(), f, dma, whitened=True).mean(-1, keepdim=True)
        return gain.detach(), torch.autograd.grad(gain.sum(), f, create_graph=traced)[0]
