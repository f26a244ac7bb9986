"""Following a moving user: the tracker beside receivers without memory and with simpler ones."""

import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import nn

from dmatorch._core.linalg import power
from dmatorch._core.random import Stream, generator_for
from dmatorch.evaluation import Method, Setting
from dmatorch.receivers.priors import GeometricPrior, Posterior, PriorContext, TrackingPrior
from dmatorch.system import DMA
from dmatorch.system.channels import RecordedChannels
from dmatorch.workflows._comparisons._bench import Bench
from dmatorch.workflows._comparisons._comparison import Comparison, curves

_EXAMPLES, _TUNING_SEQUENCES = 2048, 12
_PERIODS = (2, 4, 8)
_CORRELATIONS = (0.9995, 0.997, 0.99, 0.9, 0.6, 0.0)
_KALMAN_DIRECTIONS, _KALMAN_MODES = 96, 12


def compare_tracking(bench: Bench) -> Comparison:
    """NMSE against the states and against time at the first speed, and against speeds and SNRs."""
    line_up, P, speeds = LineUp(bench), bench.num_states, bench.options.speed_kmh
    size = min(bench.frames_at_once(16), max(256 // bench.scenario.channels.num_subcarriers, 1))
    first = (at := cache(bench.setting))(*speeds[:1])  # Each setting is tuned for once.
    sweep = partial(bench.sweep, line_up.methods, setting=first, batch_size=size)
    results = sweep(over="num_states", values=sorted({max(P // 2, 1), P, 2 * P}))
    more = {"time": sweep(over="frame", values=range(1, first.num_frames + 1))}
    if len(speeds) > 1:
        more["speed"] = sweep(over="speed_kmh", values=speeds, setting=at)
    if len(bench.options.snr_db) > 1:
        more["snr"] = sweep()
    where = f" and {speeds[0]:g} km/h" if speeds else ""
    bench.notes.append(f"Unless they are swept: {bench.level:g} dB nominal SNR{where}")
    sweeps = {"nmse": results} | more
    summary = [each.table() for name, each in sweeps.items() if name != "time"]
    figures = {name: curves(each) for name, each in sweeps.items()}
    return bench.report(line_up.tracker(P), results, summary, figures, **more)


class LineUp:
    """The methods at any speed and number of states, each tuned on validation sequences."""

    def __init__(self, bench: Bench) -> None:
        self._bench, scenario = bench, bench.data.training_scenario
        H = scenario.channels.sample(_EXAMPLES, generator=bench.stream(2))
        pool = replace(scenario, channels=RecordedChannels(H))
        self._still = bench.with_data(  # Receivers without memory learn from single frames.
            sequence_length=None, batch_size=bench.frames_at_once(32), training_scenario=pool
        )
        self._examples = self._still.data.example_channels()
        self._kalman = _KalmanPrior(self._examples, align=scenario.frame_phase)
        self._own, self._designed = cache(bench.receiver), cache(self._design)
        self.without_memory, self._with_memory = cache(self._learn), cache(self._tune)

    def tracker(self, P: int) -> Any:
        """The receiver under test: the user's, or one with a `TrackingPrior` as it comes."""
        bench, options = self._bench, self._bench.options
        beamformer = bench.array.beamformer(P, generator=bench.stream(3))
        if bench.given is None and options.prior == "tracking":
            return bench.layer(beamformer, TrackingPrior(bench.dma), *options.num_iterations)
        receiver = copy.deepcopy(self._own())
        if bench.num_states != P:
            receiver.beamformer = beamformer.to(options.device)
        return receiver

    def methods(self, setting: Setting) -> list[Method]:
        """All of them send `setting.num_states` states a frame, on average."""
        tracker, learned = self.tracker(setting.num_states), self.without_memory(setting.num_states)
        return [
            Method("tracking, chosen states", tracker, training_matrix="chosen"),
            Method("tracking, random states", tracker, training_matrix="random"),
            Method("no memory, learned F", learned),
            Method("no memory, random F", learned, training_matrix="random"),
            *self._with_memory(setting),
        ]

    def _tune(self, setting: Setting) -> list[Method]:
        """The best Kalman filter, and the best period to hold an estimate for."""
        scenario, bench, P = setting.scenario, self._bench, setting.num_states
        if isinstance(scenario.channels, RecordedChannels):
            scenario = bench.data.validation_scenario
        generator = generator_for(bench.data.seed, Stream.VALIDATION_FRAMES)
        frames = scenario.draw_sequences(_TUNING_SEQUENCES, setting.num_frames, generator=generator)

        def error(method: Method) -> float:
            batches, F = [(frames, setting.snr_db)], method.training_matrix
            errors = bench.errors(method.receiver, batches, training_matrix=F)
            return float(errors[:, setting.num_frames // 2 :].mean())

        filters, holders, own = [], [], self.without_memory(P).beamformer
        for correlation in _CORRELATIONS:
            prior = copy.copy(self._kalman)
            prior.correlation = correlation
            beams = partial(prior.eigenbeams, bench.array, own().detach())
            filters.append(Method("Kalman filter", bench.layer(own, prior), training_matrix=beams))
        for period in _PERIODS:
            held = _Held(self._designed(period * P))
            F = partial(held.states, period, P)
            holders.append(Method("an older full estimate", held, training_matrix=F))
        return [min(bench.shown("Tuning", each), key=error) for each in (filters, holders)]

    def _design(self, P: int) -> Any:
        bench, generator = self._bench, self._bench.stream(4)
        F = bench.array.beamformer(P, generator=generator)
        bench.design(F, effective_channels=self._examples, generator=generator, num_restarts=2)
        return bench.layer(F, GeometricPrior(bench.dma), 4)

    def _learn(self, P: int) -> Any:
        return self._still.learn(f"Learning F of {P} states", self._designed(P))


class _Held(nn.Module):
    """Spends several frames' states in one, and keeps that estimate until the next such frame."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.layer, self.dma, self.grid = layer, layer.dma, getattr(layer, "grid", None)
        self.constellation = layer.constellation

    def states(self, period: int, P: int, index: int, _: Any) -> torch.Tensor:
        """All of F when it is due. In between, what is sent is not looked at."""
        F = self.layer.beamformer().detach()
        return F[:P] if index % period else F

    def forward(self, y: torch.Tensor, *pilots: Any, belief: Any = None, **link: Any) -> Any:
        if y.shape[-1] == self.layer.sensing.num_samples:
            belief = self.layer(y, *pilots, **link)
        return replace(belief, belief=belief, predicted_nmse=None)  # It knows nothing of ageing.


class _KalmanPrior(nn.Module):
    """A Kalman filter for G ← correlation · G + innovation, with the examples' covariance.

    That is the product of one over the elements and one over the subcarriers, so each of the
    latter's eigenvectors has a filter of its own. Weights are taken as their mean over the band.
    """

    per_subcarrier, correlation = True, 0.0

    def __init__(self, examples: torch.Tensor, *, align: bool) -> None:
        super().__init__()
        rows, columns = examples.flatten(0, 1), examples.mT.flatten(0, 1)
        spatial, directions = torch.linalg.eigh(rows.mT @ rows.conj() / len(rows))
        spectral, modes = torch.linalg.eigh(columns.mT @ columns.conj() / len(columns))
        variances = torch.outer(spectral / spectral.mean(), spatial).clamp_min(0)
        self._variances = variances[-_KALMAN_MODES:, -_KALMAN_DIRECTIONS:]
        self._directions = directions[:, -_KALMAN_DIRECTIONS:]
        self._modes, self._align = modes[:, -_KALMAN_MODES:], align

    def forward(self, context: PriorContext) -> Posterior:
        y, scale, A = context.observation, context.scale[:, None, None], context.training_matrix
        directions, modes = self._directions.to(y), self._modes.to(y)
        A = ((A.mean(-3) if context.per_subcarrier else A) @ directions).unsqueeze(-3)
        stationary = torch.diag_embed(self._variances.to(y))
        # The belief is the mean, and by how much its covariance lies below the stationary one.
        zeros = y.new_zeros(len(y), *stationary.shape)
        mean, known = context.belief or (zeros[..., :1], zeros)
        samples, expected = (modes.mH @ y * scale).unsqueeze(-1), A @ mean
        if self._align:
            match = (samples * expected.conj()).sum((1, 2, 3), keepdim=True)
            phase = torch.where(match == 0, 1, match).sgn()
            mean, expected = mean * phase, expected * phase
        cross = A @ (stationary - known)
        noise = context.noise_variance[:, None, None, None] * power(scale).unsqueeze(-1)
        identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
        gain = torch.linalg.solve(cross @ A.mH + noise * identity, cross).mH
        mean = mean + gain @ (samples - expected)
        G = modes @ mean.squeeze(-1) @ directions.mT / scale
        if not context.is_last:
            return Posterior(G)
        rho = self.correlation
        return Posterior(G, belief=(rho * mean, rho**2 * (known + gain @ cross)))

    def eigenbeams(self, dma: DMA, first: torch.Tensor, _: int, belief: Any) -> torch.Tensor:
        """Beams along the strongest directions of the error, which is the same for all users."""
        if belief is None or self.correlation == 0:  # The learned F is made for no memory.
            return first
        error = torch.diag(self._variances.sum(0)).to(first) - belief[1].flatten(0, -4)[0].sum(0)
        vectors = self._directions.to(first) @ torch.linalg.eigh(error).eigenvectors
        return dma.elements.matched(vectors.mT[-torch.arange(1, len(first) + 1) % vectors.shape[1]])
