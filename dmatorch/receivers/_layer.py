"""The ALS-PARAFAC receiver as a differentiable layer."""

import torch
from torch import nn

from dmatorch._core.limits import check_limit
from dmatorch.receivers._als import solve_unrolled
from dmatorch.receivers._base import Receiver
from dmatorch.receivers._door import Problem, solve_frames
from dmatorch.receivers._estimate import Estimate
from dmatorch.receivers._rank_one import solve_least_squares, solve_with_prior
from dmatorch.receivers._screening import Inverts
from dmatorch.receivers._symbols import check_constellation
from dmatorch.system import Constellation, Sensing


class DMAParafacReceiver(Receiver):
    """The paper's receiver, unrolled `num_iterations` times and differentiable in y and F.

    By default it runs the same step as `als`, from a start that the data give: every column of X
    is `closed_form`'s symbols. With `rank_one=True` or a prior, X is held to s·mᵀ, and a channel
    step alternates with a symbol step. That is more accurate, faster, and takes any `Sensing`.

    Args:
        beamformer: a module that returns F `(P, N)` or a `Sensing`, such as
            `LorentzianBeamformer`; or a fixed F or `Sensing`, which is copied.
        num_iterations: how many iterations to unroll.
        rank_one: hold X to rank one, with least squares as the channel step.
        constellation: decide the symbols on this grid and fit G to the decisions.
        prior: a module that takes a `PriorContext` and returns G or a `Posterior`. It is the
            channel step, and allows P < N.
        waveguide: the m `(N,)` that the prior is trained for; `for_waveguide` needs it.
        dma: a `DMA`, which turns the beamformer's F into the weights that the hardware applies.

    >>> from dmatorch import LorentzianBeamformer, Scenario, transmit
    >>> receiver = DMAParafacReceiver(LorentzianBeamformer(32, 16), rank_one=True)
    >>> H, m, s = Scenario().draw(4)
    >>> estimate = receiver(transmit(H, m, s, receiver.training_matrix), pilots=s[:, :1])
    >>> torch.allclose(estimate.effective_channel, H * m[:, None], atol=1e-3)
    True
    """

    def __init__(
        self,
        beamformer: nn.Module | torch.Tensor | Sensing,
        num_iterations: int = 2,
        *,
        rank_one: bool = False,
        constellation: Constellation | None = None,
        prior: nn.Module | None = None,
        waveguide: torch.Tensor | None = None,
        dma: nn.Module | None = None,
    ) -> None:
        check_constellation(constellation)
        super().__init__(beamformer, prior, waveguide, dma)
        self.num_iterations = check_limit("num_iterations", num_iterations, "depth")
        self.rank_one, self.constellation = bool(rank_one), constellation

    def forward(
        self,
        y: torch.Tensor,
        pilots: torch.Tensor,
        *,
        noise_variance: float | torch.Tensor | None = None,
        training_matrix: torch.Tensor | Sensing | None = None,
    ) -> Estimate:
        """Estimate G and s from frames `y (..., K, T, M)` whose first symbols are `pilots`.

        `noise_variance`, a number or one per frame, informs a prior and `predicted_nmse`; without
        it, it is estimated from each frame. `training_matrix`, an F `(..., P, N)` or a `Sensing`,
        replaces the layer's own for this call.
        """
        inverts: Inverts = "matrix" if self.rank_one else "gram"
        return solve_frames(
            self._solve,
            y,
            self._sensing_for(training_matrix),
            pilots,
            noise_variance=noise_variance,
            inverts=inverts if self.prior is None else None,
            plain=self.prior is None,
        )

    def extra_repr(self) -> str:
        form = ", rank_one=True" * self.rank_one
        return f"num_iterations={self.num_iterations}{form}, constellation={self.constellation}"

    def _solve(self, problem: Problem) -> Estimate:
        depth, constellation = self.num_iterations, self.constellation
        if self.prior is not None:
            step = self._prior_step(problem.sensing)
            return solve_with_prior(problem, depth, constellation, step)
        solve = solve_least_squares if self.rank_one else solve_unrolled
        return solve(problem, depth, constellation)
