"""The receiver for OFDM frames as a differentiable layer."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn

from dmatorch._core.checks import check_complex, is_eager
from dmatorch._core.limits import check_limit
from dmatorch._core.linalg import norm
from dmatorch.receivers._batching import Problem, map_tensors, receive
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._layer import Receiver
from dmatorch.receivers._loop import alternate
from dmatorch.receivers._ofdm._frame import Decoder, GridFrame
from dmatorch.receivers._ofdm._interpolation import Layout
from dmatorch.receivers._symbols import check_constellation
from dmatorch.receivers.priors import ArrayPrior, Belief, Posterior, Prior
from dmatorch.system import QAM, Constellation, ResourceGrid, Sensing

# Expectation propagation takes ever smaller steps: left to converge, it is too sure of itself.
_FIRST_STEP, _SLOWING = 0.35, 0.7


@dataclass(frozen=True, kw_only=True, eq=False)
class OFDMEstimate(Estimate):
    """`OFDMReceiver`'s result. Its tensors have an axis of users, also for one user.

    Attributes:
        effective_channel: G `(..., U, K, N)` at t = 0; 0 on subcarriers that carry nothing.
        symbols: `(..., U, K, T)` before any decision; the pilots stand in their places.
        llrs: `(..., U, K, T, bits)`, log P(1)/P(0) of a label's bits, highest first; 0 at pilots.
        frequency_offset: `(..., U)` in turns a symbol; 0 unless it was estimated.
        noise_variance: `(...)`, as given or estimated.
        predicted_nmse: `(..., U)`, or None for a prior that gives no variance.
        valid: `(...)`; also false where the pilots are too far apart for the frame's channel, and
            where the frame contradicts the pilots or the constellation by more than its noise
            explains, as it does under a frequency offset that was not found.
    """

    llrs: torch.Tensor
    frequency_offset: torch.Tensor
    noise_variance: torch.Tensor

    def separate(
        self, *, waveguide: torch.Tensor | None = None, reference_row: torch.Tensor | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """As `Estimate.separate`. All users share `waveguide (..., N)`, and each has its own
        `reference_row (..., U, N)`."""
        if waveguide is not None:
            waveguide = check_complex("waveguide", waveguide, "N").unsqueeze(-2)
        return super().separate(waveguide=waveguide, reference_row=reference_row)


torch.export.register_dataclass(OFDMEstimate, serialized_type_name="dmatorch.OFDMEstimate")


class OFDMReceiver(Receiver):
    """Channels and soft bits of several users, whose data serve as further pilots.

        y[k,t,i] = Σ_u s[u,k,t] · exp(2πj·ν_u·t) · Σ_n G[u,k,n] A[k,i,n] + noise

    It starts from the pilots. Each iteration detects the data softly, decodes them if it has a
    decoder, and fits the channels to them again. The soft bits are exact for the estimated
    channels where the users' symbols have up to 4,096 combinations. All of it is differentiable,
    and the parameters `damping` and `caution` tune each iteration's detector.

    Args:
        beamformer: as for `DMAParafacReceiver`.
        grid: where the pilots are.
        num_iterations: how many iterations to unroll; 0 estimates from the pilots alone.
        constellation: that of the data, a `QAM` or a `PSK`.
        prior: the channel step for each user, as for `DMAParafacReceiver`. It allows M < N.
        frequency_offset: estimate each user's ν. It must lie within ±0.05 turn a symbol, and
            within a third of a turn between symbols with pilots. With no iterations, each user
            needs more pilots than its channel takes.
        waveguide: the m `(N,)` that the prior is trained for.
        dma: a `DMA`, which turns the beamformer's F into the weights that the hardware applies.

    >>> from dmatorch import Scenario, simulate
    >>> from dmatorch.system import designs
    >>> grid, sensing = ResourceGrid.block(3, 8), Sensing(designs.dft_phases(8, 16), num_chains=4)
    >>> frames = Scenario(grid=grid, constellation=QAM(16)).draw(5)
    >>> OFDMReceiver(sensing, grid)(simulate(frames, sensing, snr_db=10).y).llrs.shape
    torch.Size([5, 3, 8, 14, 4])
    """

    def __init__(
        self,
        beamformer: nn.Module | torch.Tensor | Sensing,
        grid: ResourceGrid,
        num_iterations: int = 4,
        *,
        constellation: Constellation = QAM(16),  # noqa: B008 (it is immutable)
        prior: nn.Module | None = None,
        frequency_offset: bool = False,
        waveguide: torch.Tensor | None = None,
        dma: nn.Module | None = None,
    ) -> None:
        check_constellation(constellation, required=True)
        super().__init__(beamformer, prior, waveguide, dma)
        self.num_iterations = check_limit("num_iterations", num_iterations, "depth", minimum=0)
        self.frequency_offset = bool(frequency_offset)
        self.grid, self.constellation = _checked(grid), constellation
        # A logit and a logarithm for each detection; the last one gives the soft bits.
        like = self.sensing.weights.real
        steps = [max(_FIRST_STEP * _SLOWING**i, 1e-4) for i in range(self.num_iterations + 1)]
        self.damping = nn.Parameter(-like.new_tensor(steps).logit())
        self.caution = nn.Parameter(like.new_zeros(self.num_iterations + 1))

    def forward(
        self,
        y: torch.Tensor,
        *,
        noise_variance: float | torch.Tensor | None = None,
        training_matrix: torch.Tensor | Sensing | None = None,
        grid: ResourceGrid | None = None,
        decoder: Decoder | None = None,
        belief: Any = None,
    ) -> OFDMEstimate:
        """Estimate everything from frames `y (..., K, T, M)`.

        `noise_variance` is a number or one per frame; without it, it is estimated from each frame.
        `training_matrix` and `grid` replace the layer's own for this call. `belief` is the last
        frame's `estimate.belief`.

        `decoder` maps the data's soft bits `(..., U, n)` to the same bits' posterior ones, in the
        order and with the sign of `llrs[..., ~grid.mask, :].flatten(-2)`. It is called once in each
        iteration, and the estimate's `llrs` are then ready for a last decoding.
        """
        grid = self.grid if grid is None else _checked(grid)
        size = (grid.num_subcarriers, grid.num_symbols)
        if check_complex("y", y, "KTM").shape[-3:-1] != size:
            raise ValueError(
                f"y (..., K, T, M) must have the grid's (K, T) = {size}, got {tuple(y.shape)}"
            )
        if self.frequency_offset and not self.num_iterations and not grid.shows_offsets:
            raise ValueError(
                "these pilots alone cannot show a frequency offset; give the receiver iterations, "
                "so that it uses the data, or the grid more pilot symbols than it has users"
            )
        return receive(
            partial(self._solve, grid, decoder),
            y,
            self.training_matrix if training_matrix is None else training_matrix,
            pilots=None,
            inverts="matrix" if self.prior is None else None,
            noise_variance=noise_variance,
            belief=belief,
            kept=self._kept,
            whole_batch=decoder is not None,
        )

    def extra_repr(self) -> str:
        return (
            f"{self.grid}, num_iterations={self.num_iterations}, "
            f"constellation={self.constellation}, frequency_offset={self.frequency_offset}"
        )

    def _solve(self, grid: ResourceGrid, decoder: Decoder | None, problem: Problem) -> OFDMEstimate:
        layout = Layout(grid, problem.y, _needs_whole_band(self.prior, grid))
        decode = None if decoder is None else partial(_decode, decoder, problem.batch)
        frame, posterior = GridFrame(problem, layout, self, decode), None
        if self.prior is None:  # A symbol step ends with least squares.
            for _ in range(self.num_iterations):
                frame.symbol_step(None)
        else:
            posterior = self._with_prior(self.prior, problem, frame, layout)
        G, detection = frame.channels(posterior), frame.detect(posterior)
        valid, predicted = frame.assess(G, posterior, detection)
        s = torch.where(layout.is_data, detection.equalised.symbols, layout.pilots)
        samples = problem.sensing.apply(G.transpose(0, 1)).permute(1, 2, 0, 3)
        model = (detection.soft.mean * frame.turn) @ samples
        return OFDMEstimate(
            effective_channel=G,
            symbols=s.movedim(3, 1),
            llrs=frame.soft_bits(detection).movedim(3, 1),
            frequency_offset=frame.offset,
            noise_variance=frame.noise,
            residual=norm(problem.y - model, 3) / problem.energy.sqrt(),
            iterations=valid * self.num_iterations,
            valid=valid,
            predicted_nmse=predicted,
            belief=None if posterior is None else posterior.belief,
            paths=None if posterior is None else posterior.paths,
        )

    def _with_prior(
        self, prior: nn.Module, problem: Problem, frame: GridFrame, layout: Layout
    ) -> Posterior:
        """The loop, in which each user is a frame. Belief and paths get an axis of users."""
        (K, _, U), span, steps = layout.pilots.shape, layout.span, self.num_iterations + 1
        users = replace(
            problem,
            sensing=frame.user_sensing,
            belief=map_tensors(partial(_users_as_frames, U), problem.belief),
            unit=None if problem.unit is None else problem.unit.repeat_interleave(U),
        )
        last = alternate(frame, users, prior, self.trained_for, steps, U, layout.is_active[span])
        belief, paths = map_tensors(lambda x: x.unflatten(0, (-1, U)), (last.belief, last.paths))
        if isinstance(belief, Belief):  # The prior has not seen the band's empty edges.
            belief = replace(belief, guard=(span.start, K - span.stop))
        return replace(last, belief=belief, paths=paths)


def _users_as_frames(num_users: int, value: torch.Tensor) -> torch.Tensor:
    if value.shape[1:2] != (num_users,):
        raise ValueError(
            f"the belief is not of this grid's {num_users} users: it holds a tensor of "
            f"shape {tuple(value.shape[1:])} for each frame"
        )
    return value.flatten(0, 1)


def _decode(decoder: Decoder, batch: torch.Size, llrs: torch.Tensor) -> torch.Tensor:
    """A user's decoder on `llrs (B, U, n)`. It sees the caller's batch axes, and only numbers."""
    if not llrs.numel():
        return llrs
    given = llrs.nan_to_num().reshape(*batch, *llrs.shape[1:])
    answer = decoder(given.clone())
    hint = "Sionna's LDPC decoders do with hard_out=False and return_infobits=False"
    if not isinstance(answer, torch.Tensor):
        raise TypeError(f"the decoder must return a tensor, got {type(answer).__name__}")
    if answer.shape != given.shape:
        raise ValueError(
            f"the decoder must return the shape that it was given, {tuple(given.shape)}, with the "
            f"soft bits of the whole code word, as {hint}; got {tuple(answer.shape)}"
        )
    eager = is_eager(answer)
    only_bits = eager and answer.any() and ((answer == 0) | (answer == 1)).all()
    if only_bits or not answer.is_floating_point():
        raise ValueError(f"the decoder must return real LLRs and not decided bits, as {hint}")
    if eager and answer.isnan().any():
        raise ValueError("the decoder returned NaN for soft bits that were all finite")
    return answer.to(llrs).clamp(-50, 50).reshape(llrs.shape)  # ±inf is certainty.


def _checked(grid: object) -> ResourceGrid:
    if not isinstance(grid, ResourceGrid):
        raise TypeError(f"grid must be a ResourceGrid, got {type(grid).__name__}")
    return grid


def _needs_whole_band(prior: nn.Module | None, grid: ResourceGrid) -> bool:
    """Whether a prior may be tied to the grid's K. Others do better without the empty edges."""
    if isinstance(prior, ArrayPrior):
        return prior.dma.frequencies is not None
    if isinstance(prior, Prior):
        return getattr(prior, "num_subcarriers", None) == grid.num_subcarriers
    return prior is not None
