"""Send data once G is estimated: the elements' weights, a digital precoder, and their rates.

The elements hold one state for the whole band. With A[k] the weights that the array then applies,
user u hears of user v's symbol, with nothing conjugated,

    Σ_c (Σ_{n in chain c} G[u,k,n] · A[k,n]) · digital[k,c,v]

**Power.** Symbols have unit energy, and the power into all waveguides together is 1 on each
subcarrier: Σ_{c,v} |digital[k,c,v]|² = 1. Each user adds its own noise of `noise_variance`, which
does not depend on the weights. So weights that radiate less pay for it, as under nominal SNR.

`precode` serves any number of users. `data_weights`, `beamforming_gain` and `achievable_rate` are
the case U = 1, without an axis of users.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import torch

from dmatorch._core.checks import (
    broadcast_batches,
    check_complex,
    check_non_negative,
    check_positive,
    check_variance,
)
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import power
from dmatorch.analysis import _weight_search as search
from dmatorch.analysis._link import Metric, Truth
from dmatorch.receivers import Estimate
from dmatorch.system import DMA, as_dma, as_elements, as_sensing

__all__ = ["Precoder", "achievable_rate", "beamforming_gain", "data_weights", "precode"]

_START_STEPS = 20  # As in `data_weights`, so that one user starts from its answer.
_POWER_STEPS = 10
_SNR_RANGE = 1e-6, 1e12  # Of the whole array at G's peak. Beyond it, the best precoder is the same.


@dataclass(frozen=True, eq=False)
class Precoder:
    """How to send to U users at once, as `precode` gives it.

    Attributes:
        weights: `(..., N)`, what to set the elements to, for the whole band.
        digital: `(..., K, C, U)`, from the users' symbols to the chains.
        dma: the array. To send through another than was planned for, use `dataclasses.replace`.
    """

    weights: torch.Tensor
    digital: torch.Tensor
    dma: DMA

    def rates(
        self, effective_channel: torch.Tensor, *, noise_variance: float | torch.Tensor
    ) -> torch.Tensor:
        """Each user's log2(1 + SINR), averaged over the subcarriers: `(..., U)` in bit/s/Hz.

        Give the true G `(..., U, K, N)`. The rate is Shannon's for a user who knows the gain of
        its own stream, and takes the other users' streams for noise.
        """
        G = _checked(effective_channel, "UKN", self.dma)
        K, _, U = self.digital.shape[-3:]
        if G.shape[-3:-1] != (U, K):
            raise ValueError(
                f"this precoder is for channels (..., {U}, {K}, {G.shape[-1]}) of {U} users on "
                f"{K} subcarriers, got {tuple(G.shape)}"
            )
        broadcast_batches(effective_channel=G.shape[:-3], precoder=self.weights.shape[:-1])
        h = search.heard(G, self.dma, self.weights)
        received = power(h @ self.digital.to(h))
        others = ~torch.eye(U, dtype=torch.bool, device=G.device)
        return _shannon(received.diagonal(0, -2, -1), (received * others).sum(-1), noise_variance)

    def net_rate(
        self,
        effective_channel: torch.Tensor,
        *,
        noise_variance: float | torch.Tensor,
        training: float,
        coherence: float,
    ) -> torch.Tensor:
        """The sum of `rates` `(...)`, times the share of the time that training leaves.

        The channel holds for `coherence` symbols, of which `training` are spent on estimating it.
        A frame of T symbols through P states takes P·T of them, and U·P·T if users take turns.
        """
        total = self.rates(effective_channel, noise_variance=noise_variance).sum(-1)
        spent = check_non_negative("training", training) / check_positive("coherence", coherence)
        return total * max(1 - spent, 0.0)

    @property
    def radiated_power(self) -> torch.Tensor:
        """Σ_n |A[k,n] · m[n] · its chain's signal|², averaged over the subcarriers: `(...)`.

        The unit is what one element of weight 1 radiates at a waveguide's feed, where m = 1.
        The model does not take that power from the guided wave, so the sum may exceed 1.
        """
        m = self.dma.waveguide
        applied = self.dma(self.weights.unsqueeze(-2)).weights.flatten(self.weights.ndim - 1, -2)
        radiated = power(applied if m is None else applied * m.to(applied))
        by_chain = radiated.unflatten(-1, (self.dma.num_chains, -1)).sum(-1)
        return (by_chain * power(self.digital).sum(-1)).sum(-1).mean(-1)


def precode(
    effective_channel: torch.Tensor,
    dma: DMA | tuple[int, int],
    *,
    noise_variance: float | torch.Tensor,
    weights: torch.Tensor | None = None,
    num_iterations: int = 40,
) -> Precoder:
    """The weights and the digital precoder with the highest sum rate for G `(..., U, K, N)`.

    The chains start with beams to the users in turn. The weights then climb the sum rate of the
    best linear precoder, through all of the `dma`'s physics, to a local maximum. The sum is all
    that counts, so a weak user may get no power. Of more users than chains, each subcarrier serves
    those that add most. A user whose channel is zero or not finite gets none, and a subcarrier
    that no user hears stays empty.

    Gradients reach G and the noise. That of `digital` for given `weights` is exact. That of weights
    which are searched is approximate: each turns along the Lorentzian circle, whatever its limits.

    Args:
        dma: the array, or its shape for ideal elements on one chain. Its `chain_noise` and
            `element_noise` arise in reception, and play no part here.
        noise_variance: at each user; a number, or one for each frame `(...)`.
        weights: keep these `(..., N)`, and find only the digital precoder.
        num_iterations: the steps of the search.

    >>> G = torch.tensor([[[1, -1, 0, 0]], [[0, 0, 1j, -1j]]])  # Each user hears one waveguide.
    >>> precoder = precode(G, DMA((2, 2), num_chains=2), noise_variance=1 / 6)
    >>> precoder.rates(G, noise_variance=1 / 6).round(decimals=3)
    tensor([2., 2.])
    """
    dma = as_dma(dma)
    G = _checked(effective_channel, "UKN", dma)
    check_limit("num_iterations", num_iterations, "iterations", minimum=0)
    (U, K, N), C = G.shape[-3:], dma.num_chains
    check_limit("the number of users, on axis -3 of effective_channel,", U, "users")
    variance = check_variance(noise_variance, G)
    axes = {"effective_channel": G.shape[:-3], "noise_variance": variance.shape}
    if weights is not None:
        axes["weights"] = _checked_weights(weights, N).shape[:-1]
    batch = broadcast_batches(**axes)
    if weights is not None:
        weights = weights.to(G).expand(*batch, N).reshape(-1, N)
    frames, peak = _at_unit_peak(G.expand(*batch, U, K, N).reshape(-1, U, K, N))
    noise = variance.expand(batch).flatten().double().nan_to_num(math.inf) / peak / peak
    noise = noise.clamp(N * N / C / _SNR_RANGE[1], N * N / C / _SNR_RANGE[0])
    if noise.requires_grad:  # The weights then need a gradient too.
        frames = frames.requires_grad_()

    states, digital = [], []
    for piece in search.pieces(frames, dma, dma.elements):
        part, rate = frames[piece], search.SumRate(noise[piece], U)
        if weights is None:
            f = search.best_weights(
                part, dma, dma.elements, rate, start_steps=_START_STEPS, num_steps=num_iterations
            )
            power_steps = _POWER_STEPS
        else:
            f, power_steps = weights[piece], num_iterations
        states.append(f)
        digital.append(rate.digital(search.heard(part, dma, f), power_steps))
    return Precoder(
        torch.cat(states).view(*batch, N), torch.cat(digital).reshape(*batch, K, C, U), dma
    )


def data_weights(
    effective_channel: torch.Tensor,
    *,
    limits: Any = None,
    num_iterations: int = 20,
    dma: DMA | None = None,
    differentiable: bool = False,
) -> torch.Tensor:
    """One user's weights f `(..., N)`, which maximise `beamforming_gain` for G `(..., K, N)`.

    This is `precode` for U = 1 at a low SNR, where the rate follows the gain. To steer at a
    direction, take G = `steering_vector(...) * m` with K = 1.

    For K = 1 the maximum is exact. For more subcarriers it is a local one: the exact solutions
    for G's leading mode and for up to eight subcarriers are each refined by `num_iterations`
    steps that never lower the gain, and the best is kept. A frame that is all zero or not finite
    gets arbitrary weights within the limits.

    `limits` names the weights that an element can take: by default (j + exp(jφ)) / 2 for any φ;
    else those of a beamformer module, an arc (lowest φ, highest φ), or a complex table `(S,)`.
    A `dma` brings its own. The weights for its ideal elements are then refined through it, by as
    many steps again, towards a local maximum of the SNR.

    No gradient flows through the result unless it is `differentiable`. The values are then the
    same, and their gradient is approximate, as in `precode`.

    >>> G = torch.tensor([[1, -1, 1j, -1j]])
    >>> round(beamforming_gain(G, data_weights(G)).item(), 4)
    4.0
    >>> round(beamforming_gain(G, data_weights(G, limits=torch.tensor([0, 1j]))).item(), 4)
    2.0
    """
    G = _checked(effective_channel, "KN", dma)
    check_limit("num_iterations", num_iterations, "iterations", minimum=0)
    if dma is not None and limits is not None:
        raise ValueError("a dma has its own limits; give dma or limits, not both")
    elements = as_elements(dma or limits)
    frames = _at_unit_peak((G if differentiable else G.detach()).reshape(-1, 1, *G.shape[-2:]))[0]
    steps = {"start_steps": num_iterations, "num_steps": num_iterations}
    states = [
        search.best_weights(frames[piece], dma, elements, search.gain, whitened=True, **steps)
        for piece in search.pieces(frames, dma, elements)
    ]
    return torch.cat(states).view(*G.shape[:-2], G.shape[-1])


def beamforming_gain(
    effective_channel: torch.Tensor, weights: torch.Tensor, *, dma: DMA | None = None
) -> torch.Tensor:
    """One user's |Σ_n G[k,n] f[n]|², averaged over subcarriers, for G `(..., K, N)`, f `(..., N)`.

    With a `dma`, the weights that it applies take f's place, and its chains' gains add.
    """
    return _one_user(effective_channel, weights, dma, whitened=False).mean((-2, -1))


def achievable_rate(
    effective_channel: torch.Tensor,
    weights: torch.Tensor,
    *,
    noise_variance: float | torch.Tensor,
    dma: DMA | None = None,
) -> torch.Tensor:
    """The rate of one user who has the array, the time and the power to itself, in bit/s/Hz.

    Leading axes of G `(..., K, N)` are separate links, so **rates along them do not add**. Users
    who share the array need `precode` and its `rates`, which count their interference.

    For weights f `(..., N)` it is log2(1 + |Σ_n G[k,n] f[n]|² / noise_variance), averaged over
    subcarriers. The SNRs of a `dma`'s chains add, as under the best digital precoder, and its own
    noise counts as in reception. Give the true G, and weights made from an estimate. The detector
    knows each subcarrier's resulting gain, and the time spent on training is not counted. It is
    differentiable in G, the weights and the noise.

    >>> ones = torch.ones(8, 2, dtype=torch.complex64)
    >>> round(achievable_rate(ones, ones[0], noise_variance=4 / 3).item(), 4)
    2.0
    """
    powers = _one_user(effective_channel, weights, dma, whitened=True)
    return _shannon(powers, 0.0, noise_variance).squeeze(-1)


def with_users(channel: torch.Tensor, truth: Truth) -> torch.Tensor:
    """A link's channels as `(B, U, K, N)`; without a grid there is one user."""
    return channel.unsqueeze(1) if truth.grid is None else channel


def rate_metrics(
    design: DMA | Callable[[Estimate, Truth], Precoder | None], coherence: float | None
) -> dict[str, Metric]:
    """Metrics for `run_link` and `sweep`: net_rate, sum_rate, least_rate and radiated_power.

    The frame's users are served under the frame's noise variance, by the precoder of `design`.
    For a DMA that is `precode` on the estimate. Of `coherence` symbols, the frame takes P·T; with
    None it takes no time. All four share one precoder, and are differentiable.
    """

    @lru_cache(maxsize=1)
    def scores(estimate: Estimate, truth: Truth) -> dict[str, torch.Tensor]:
        noise, precoder = truth.noise_variance, None
        if isinstance(design, DMA):
            G = with_users(estimate.effective_channel, truth)
            precoder = precode(G, design, noise_variance=noise)
        elif (precoder := design(estimate, truth)) is None:
            return {}
        G = with_users(truth.frames.effective_channel, truth)
        rates = precoder.rates(G, noise_variance=noise)
        training = as_sensing(truth.training_matrix).num_states * truth.frames.symbols.shape[-1]
        return {
            "net_rate": rates.sum(-1) * max(1 - training / (coherence or math.inf), 0.0),
            "sum_rate": rates.sum(-1),
            "least_rate": rates.amin(-1),
            "radiated_power": precoder.radiated_power,
        }

    def score(name: str, estimate: Estimate, truth: Truth) -> torch.Tensor | None:
        return scores(estimate, truth).get(name)

    names = ("net_rate", "sum_rate", "least_rate", "radiated_power")
    return {name: partial(score, name) for name in names}


def _at_unit_peak(G: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """G `(B, U, K, N)` over its peak, and that `(B,)`. A user who is not finite becomes zero."""
    G = torch.where(G.isfinite().flatten(2).all(-1)[..., None, None], G, 0)
    pairs = torch.view_as_real(G.resolve_conj())
    peak = pairs.detach().abs().flatten(1).amax(1)
    peak = torch.where(peak > 0, peak, 1)
    return torch.view_as_complex(pairs / peak.view(-1, 1, 1, 1, 1)), peak.double()


def _one_user(
    effective_channel: torch.Tensor, weights: torch.Tensor, dma: DMA | None, *, whitened: bool
) -> torch.Tensor:
    """The power `(..., K, 1)` that one user hears under the best digital precoder."""
    G = _checked(effective_channel, "KN", dma)
    f = _checked_weights(weights, G.shape[-1])
    try:
        broadcast_batches(effective_channel=G.shape[:-2], weights=f.shape[:-1])
    except ValueError as error:
        raise ValueError(f"{error}. If one axis counts users, use precode and its rates") from None
    return power(search.heard(G.unsqueeze(-3), dma, f, whitened)).sum(-1)


def _shannon(
    signal: torch.Tensor, interference: torch.Tensor | float, noise_variance: float | torch.Tensor
) -> torch.Tensor:
    """The rates `(..., U)` for powers `(..., K, U)`. No signal gives 0, also without noise."""
    variance = check_variance(noise_variance, signal)
    broadcast_batches(frames=signal.shape[:-2], noise_variance=variance.shape)
    rest = interference + variance[..., None, None]
    sinr = signal / torch.where((signal == 0) & (rest == 0), 1, rest)
    return sinr.log1p().mean(-2) / math.log(2)


def _checked(effective_channel: torch.Tensor, axes: str, dma: DMA | None) -> torch.Tensor:
    G = check_complex("effective_channel", effective_channel, axes)
    if dma is None:
        return G
    K = "K" if dma.frequencies is None else len(dma.frequencies)
    if G.shape[-1] != dma.num_elements or K not in ("K", G.shape[-2]):
        shape = ", ".join(map(str, ["...", *axes[:-2], K, dma.num_elements]))
        raise ValueError(
            f"effective_channel must have shape ({shape}) for this array, got {tuple(G.shape)}"
        )
    return G


def _checked_weights(weights: torch.Tensor, N: int) -> torch.Tensor:
    if check_complex("weights", weights, "N").shape[-1] != N:
        raise ValueError(f"weights must have shape (..., {N}), got {tuple(weights.shape)}")
    return weights
