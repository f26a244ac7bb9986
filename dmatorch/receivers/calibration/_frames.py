"""Frames made ready for calibration: checked, scaled, and with their noise measured."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import torch

from dmatorch._core.checks import check_complex
from dmatorch._core.delay import delay_ramp, neighbour_product
from dmatorch._core.linalg import power, unit_power
from dmatorch._core.repeats import repeat_groups

# The weakest frequency modes count as noise only if they are clearly weaker than the others.
_QUIET_RATIO = 0.7
# Frames whose signals have a squared correlation above this saw the same channel.
_ALIKE = 0.9
# More subcarriers than this add little but memory, so only every so many are used.
_MAX_SUBCARRIERS = 256
# Neighbouring subcarriers must correlate this well for a frame to have a mean delay.
_SMOOTH = 0.5

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_cpu(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The waveguide is found on the CPU, in double precision, whatever the default device."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        # A device context slows every operation down.
        with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            return function(*arguments, **options)

    return wrapped


def valid_frames(effective_channels: object, shape: tuple[int, int]) -> tuple[torch.Tensor, int]:
    """The usable frames `(F, K, N)` at unit power, in complex128 on the CPU; the others' count."""
    G = check_frames(effective_channels, shape).detach()
    G = G[..., :: math.ceil(G.shape[-2] / _MAX_SUBCARRIERS), :].to("cpu", torch.complex128)
    G = G.reshape(-1, *G.shape[-2:])
    valid = G.isfinite().flatten(1).all(1) & (G != 0).flatten(1).any(1)
    return unit_power(G[valid]) if valid.any() else G[:0], int((~valid).sum())


def check_frames(effective_channels: object, shape: tuple[int, int]) -> torch.Tensor:
    """A complex tensor `(..., K, N)` for an array of this shape."""
    G = check_complex("effective_channels", effective_channels, "KN")
    if G.shape[-1] != math.prod(shape):
        raise ValueError(
            f"effective_channels must have shape (frames, K, {math.prod(shape)}) for an array of "
            f"shape {shape}, got {tuple(G.shape)}"
        )
    return G


class Moments(NamedTuple):
    """Each frame's correlations between elements, less those of its noise.

    Frame f's noise has the covariance `level[f] · colour`, measured on `num_quiet` modes a frame.
    `signal` and `noise` are each element's mean powers `(N,)`.
    """

    modes: torch.Tensor
    level: torch.Tensor
    colour: torch.Tensor
    num_quiet: int
    signal: torch.Tensor
    noise: torch.Tensor

    def products(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        """The mean over modes of G[first] · conj(G[second]), `(F, pairs)`."""
        raw = (self.modes[..., first] * self.modes[..., second].conj()).mean(1)
        return raw - self.level[:, None] * self.colour[first, second]

    def powers(self) -> torch.Tensor:
        """Each element's power `(F, N)`."""
        elements = torch.arange(len(self.colour))
        return self.products(elements, elements).real


def measure_frames(G: torch.Tensor) -> tuple[Moments, torch.Tensor]:
    """The moments of frames `(F, K, N)`, and a label `(F,)` shared by those of one channel.

    Timing that wanders would make one channel pass for many and fill the weak modes, so each
    frame's mean delay is removed. With steady timing that costs the moments about 0.2 dB of m, so
    they take it only where it clearly empties those modes.
    """
    _, K, N = G.shape
    plain = _moments(G)
    if not neighbour_product(G).abs().mean() > _SMOOTH * (K - 1) * N:
        return plain, _group_repeats(plain)
    aligned = _moments(G * delay_ramp(G).conj())
    steady = plain.num_quiet and aligned.noise.sum() > _QUIET_RATIO * plain.noise.sum()
    return plain if steady else aligned, _group_repeats(aligned)


def _moments(G: torch.Tensor) -> Moments:
    """Split frames `(F, K, N)` into the frequency modes that hold the channel and those that don't.

    A receiver's noise is white over subcarriers and a channel of limited delay spread is not, so
    the weakest modes show the noise, with its colour (FᴴF)⁻¹, and F need not be known. Any
    channel in them is far-field too, so taking it off costs precision and adds no bias.
    """
    F, K, N = G.shape
    quiet = max(1, K // 4)
    strength, basis = torch.linalg.eigh(torch.einsum("fkn,fjn->kj", G, G.conj()) / F)
    # Sorting alone spreads the eigenvalues of white data this far.
    chance = max(0.0, 1 - math.sqrt(K / (F * N))) ** 2
    if K == 1 or strength[:quiet].mean() >= _QUIET_RATIO * chance * strength[quiet:].mean():
        signal = G.abs().square().mean((0, 1))
        return Moments(G, G.real.new_zeros(F), G.new_zeros(N, N), 0, signal, 0 * signal)
    weak, modes = (basis.mH @ G).split([quiet, K - quiet], 1)
    level = weak.abs().square().mean((1, 2))
    # Frames with long echoes leak into the weak modes, and must not set the noise's colour.
    weights = 1 / level.clamp_min(level.median()).clamp_min(1e-100)
    rows = (weak * weights.sqrt()[:, None, None]).flatten(0, 1)
    colour = rows.mT @ rows.conj() / (quiet * (weights @ level)).clamp_min(1e-100)
    noise = weak.abs().square().mean((0, 1))
    return Moments(modes, level, colour, quiet, modes.abs().square().mean((0, 1)) - noise, noise)


def _group_repeats(moments: Moments) -> torch.Tensor:
    """A label `(F,)` shared by the frames of one channel, as from a user who stands still."""
    # On a lossy waveguide the first few elements would decide alone, and make all frames alike.
    signal = moments.signal.clamp_min(0)
    weights = signal / (signal + moments.noise + 1e-3 * signal.max()).square().clamp_min(1e-30)
    rows = (moments.modes * weights.sqrt()).flatten(1).to(torch.complex64)
    total = rows.abs().square().sum(1).clamp_min(1e-30)
    # A frame that is mostly noise would otherwise resemble every other.
    signal = ((moments.powers() @ weights).float() * moments.modes.shape[1]).maximum(0.2 * total)
    rows = rows / signal.sqrt()[:, None]
    alike = torch.cat([power(piece @ rows.mH) > _ALIKE for piece in rows.split(256)])
    return alike.fill_diagonal_(True).byte().argmax(1).unique(return_inverse=True)[1]


def thin_repeats(G: torch.Tensor, groups: torch.Tensor, size: int) -> torch.Tensor | None:
    """`size` of the frames, with each group as often as the others; None if one would be lost."""
    if len(groups.unique()) > size:
        return None
    return G[_turns(groups).argsort(stable=True)[:size].sort().values]


def even_out(G: torch.Tensor, least: int) -> torch.Tensor:
    """The frames without those by which a long stay outweighs other places, if `least` remain."""
    groups = repeat_groups(G)
    kept = _turns(groups) <= 1.5 * groups.unique(return_counts=True)[1].median()
    return G[kept] if kept.sum() >= least else G


def _turns(groups: torch.Tensor) -> torch.Tensor:
    """Each frame's place in its group, counted from 1."""
    return (groups[:, None] == groups).tril().sum(1)
