"""Following a moving user: the tracker beside receivers without memory and with simpler ones."""

import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import nn

from dmatorch._core.linalg import power
from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import run_link
from dmatorch.evaluation import Method, Setting
from dmatorch.receivers import DMAParafacReceiver, OFDMReceiver
from dmatorch.receivers.priors import GeometricPrior, Posterior, PriorContext, TrackingPrior
from dmatorch.system import DMA
from dmatorch.system.channels import RecordedChannels
from dmatorch.workflows._comparisons._bench import Bench
from dmatorch.workflows._comparisons._comparison import Comparison, curves, full_tables

_EXAMPLES, _TUNING_SEQUENCES = 2048, 12
_PERIODS = (2, 4, 8)
_CORRELATIONS = (0.9995, 0.997, 0.99, 0.9, 0.6, 0.0)
_KALMAN_DIRECTIONS, _KALMAN_MODES = 96, 12


def compare_tracking(bench: Bench) -> Comparison:
    """NMSE against time at the first speed, against the states, and against speeds and SNRs."""
    line_up, P, levels = LineUp(bench), bench.num_states, bench.options.snr_db or [10]
    speeds: Any = bench.options.speed_kmh or [None]
    first = bench.setting(speeds[0], snr_db=levels[0])
    axes: dict[str, tuple[str, Any, Any]] = {
        "time": ("frame", range(1, first.num_frames + 1), first),
        "states": ("num_states", sorted({max(P // 2, 1), P, 2 * P}), first),
    }
    if len(speeds) > 1:
        axes["speed"] = ("speed_kmh", speeds, partial(bench.setting, snr_db=levels[0]))
    if len(levels) > 1:
        axes["snr"] = ("snr_db", bench.levels, first)
    size = min(bench.frames_at_once(16), max(256 // bench.scenario.channels.num_subcarriers, 1))
    sweeps = {
        name: bench.sweep(line_up.methods, over=over, values=values, setting=at, batch_size=size)
        for name, (over, values, at) in axes.items()
    }
    figures = {name: curves(results) for name, results in sweeps.items()}
    tables = [results for name, results in sweeps.items() if name != "time"]
    where = "" if speeds[0] is None else f" and {speeds[0]:g} km/h"
    bench.notes.append(f"Unless they are swept: {levels[0]:g} dB nominal SNR{where}")
    return bench.report(
        sweeps.pop("states"),
        line_up.tracker(P),
        summary=[results.table() for results in tables],
        details=[x for results in tables for x in full_tables(results, "predicted_nmse_db")],
        figures={"nmse": figures.pop("states")} | figures,
        more_results=sweeps,
    )


class LineUp:
    """The methods at any speed and number of states, each tuned on validation sequences."""

    def __init__(self, bench: Bench) -> None:
        self._bench, data = bench, bench.data
        generator = generator_for(data.seed, Stream.SET_UP, 2)
        with torch.device("cpu"):
            H = data.training_scenario.channels.sample(_EXAMPLES, generator=generator)
        pool = replace(data.training_scenario, channels=RecordedChannels(H))
        self._still = copy.copy(bench)  # Receivers without memory learn from single frames.
        self._still.data = still = copy.copy(data)
        still.sequence_length, still.batch_size = None, bench.frames_at_once(32)
        still.training_scenario = still.validation_scenario = pool
        self._examples = still.example_channels()
        self._kalman = _KalmanPrior(self._examples, align=bench.scenario.frame_phase)
        self._designed, self._learned = cache(self._design), cache(self._learn)
        self._tuned: dict[tuple, list[Method]] = {}

    def tracker(self, P: int) -> Any:
        """The receiver under test: the user's, or one with a `TrackingPrior` as it comes."""
        bench = self._bench
        generator = generator_for(bench.data.seed, Stream.SET_UP, 3)
        beamformer = bench.dma.beamformer(P, generator=generator)
        if bench.given is None and bench.options.prior in (None, "tracking"):
            return self._layer(beamformer, TrackingPrior(bench.dma), *bench.options.depths)
        if bench.given is None:
            bench.given = bench.receiver()
        receiver = copy.deepcopy(bench.receiver())
        if receiver.sensing.num_states != P:
            receiver.beamformer = beamformer.to(bench.device)
        return receiver

    def methods(self, setting: Setting) -> list[Method]:
        """All of them send `setting.num_states` states a frame, on average."""
        P = setting.num_states
        tracker, learned = self.tracker(P), self._learned(P)
        return [
            Method("tracking, chosen states", tracker, training_matrix="chosen"),
            Method("tracking, random states", tracker, training_matrix="random"),
            Method("no memory, learned F", learned),
            Method("no memory, random F", learned, training_matrix="random"),
            *self._with_memory(setting),
        ]

    def _with_memory(self, setting: Setting) -> list[Method]:
        """The best Kalman filter, and the best period to hold an estimate for."""
        scenario, bench, P = setting.scenario, self._bench, setting.num_states
        if (key := (getattr(scenario.channels, "speed", None), setting.snr_db, P)) in self._tuned:
            return self._tuned[key]
        if isinstance(scenario.channels, RecordedChannels):
            scenario = bench.data.validation_scenario
        stream = partial(generator_for, bench.data.seed)
        count = _TUNING_SEQUENCES, setting.num_frames
        with torch.device("cpu"):
            frames = scenario.draw_sequences(*count, generator=stream(Stream.VALIDATION_FRAMES))

        @torch.no_grad()
        def error(method: Method) -> float:
            link: dict[str, Any] = {
                "training_matrix": method.training_matrix,
                "phase_error": setting.phase_error,
            }
            link |= {"num_pilots": scenario.num_pilots, "grid": scenario.grid, "dma": method.dma}
            noise = stream(Stream.VALIDATION_NOISE)
            outcome = run_link(method.receiver, frames, setting.snr_db, generator=noise, **link)
            return float(outcome.values["nmse_db"][:, setting.num_frames // 2 :].mean())

        filters, holders, own = [], [], self._learned(P).beamformer
        for correlation in _CORRELATIONS:
            prior = copy.copy(self._kalman)
            prior.correlation = correlation
            beams = partial(prior.eigenbeams, bench.dma, own().detach())
            filters.append(Method("Kalman filter", self._layer(own, prior), training_matrix=beams))
        for period in _PERIODS:
            held = _Held(self._layer(self._designed(period * P), GeometricPrior(bench.dma), 4))
            F = partial(held.states, period, P)
            holders.append(Method("an older full estimate", held, training_matrix=F))
        self._tuned[key] = [min(bench.shown("Tuning", x), key=error) for x in (filters, holders)]
        return self._tuned[key]

    def _layer(self, beamformer: nn.Module, prior: nn.Module, depth: int = 2) -> Any:
        bench, scenario = self._bench, self._bench.scenario
        parts: dict[str, Any] = {
            "prior": prior,
            "constellation": scenario.constellation,
            "dma": bench.data.hardware,
        }
        if scenario.grid is None:
            return DMAParafacReceiver(beamformer, depth, **parts).to(bench.device)
        parts["frequency_offset"] = scenario.max_frequency_offset > 0
        return OFDMReceiver(beamformer, scenario.grid, depth, **parts).to(bench.device)

    def _design(self, P: int) -> nn.Module:
        bench = self._bench
        generator = generator_for(bench.data.seed, Stream.SET_UP, 4)
        beamformer = bench.dma.beamformer(P, generator=generator)
        options = {"effective_channels": self._examples, "generator": generator, "num_restarts": 2}
        return bench.design(beamformer, bench.data.hardware, **options)

    def _learn(self, P: int) -> Any:
        start = self._layer(self._designed(P), GeometricPrior(self._bench.dma), 4)
        return self._still.learn(f"Learning F of {P} states", start, learning_rate=0.05)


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
        self._directions, self._modes = (
            directions[:, -_KALMAN_DIRECTIONS:],
            modes[:, -_KALMAN_MODES:],
        )
        self._align = align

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
