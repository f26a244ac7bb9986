"""What estimates are worth on a downlink: the users' sum rate, net of training."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import nn

from dmatorch._core.linalg import nonzero, power
from dmatorch.analysis import Truth
from dmatorch.analysis.beamforming import Precoder, data_weights, precode, rate_metrics, with_users
from dmatorch.evaluation import LIMIT_STYLE, Method, Results, Setting
from dmatorch.receivers import Estimate, OFDMReceiver, closed_form
from dmatorch.system import DMA, Constellation
from dmatorch.workflows._comparisons._bench import Bench
from dmatorch.workflows._comparisons._comparison import Comparison, curves
from dmatorch.workflows._comparisons._tracking import LineUp as TrackingLineUp

_OURS, _USUAL = "precode", "usual mapping and zero forcing"
_REGULARISERS = (0.25, 1, 4, 16)  # Of U times the noise.
_CODEBOOK_EXAMPLES, _CODEBOOK_ROUNDS = 256, 8


@dataclass(frozen=True, kw_only=True, eq=False)
class _Swept(Estimate):
    """The `weights` that a sweep chose, and the least G that explains what they measured."""

    weights: torch.Tensor


def compare_rates(bench: Bench) -> Comparison:
    """Net rate against the SNR and the states; for users who move, against their speed."""
    P, T = bench.num_states, bench.scenario.num_symbols
    if (coherence := bench.options.coherence) <= P * T:
        raise ValueError(f"{P} states of {T} symbols leave nothing of a coherence of {coherence:g}")
    bench.notes.append(f"Training takes P x {T} of every {coherence:g} symbols; oracles need none")
    line_up, moving = _LineUp(bench), bench.data.sequence_length is not None
    receiver, sweeps = line_up.against_speed() if moving else line_up.against_states()
    oracles = zip(sweeps["net_rate"].methods[-3:], (":", "--", "-"), strict=True)
    styles = {name: LIMIT_STYLE | {"linestyle": dashes} for name, dashes in oracles}
    summary = [each.table("net_rate") for each in sweeps.values()]
    figures = {name: curves(each, "net_rate", styles) for name, each in sweeps.items()}
    return bench.report(receiver, sweeps.pop("net_rate"), summary, figures, **sweeps)


class _LineUp:
    """The methods. All but the oracles spend the same states and symbols on training."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.dma = bench, bench.array.joined(bench.dma)
        self.codebook = cache(partial(_codebook, bench.data.example_channels(), self.dma))

    def against_states(self) -> tuple[Any, dict[str, Results]]:
        """Against the SNR, and at one SNR against a quarter to four times the states."""
        bench, levels = self.bench, self.bench.options.snr_db
        receiver = bench.receiver(snr_db=(levels[0], levels[-1]))

        def methods(setting: Setting) -> list[Method]:
            return [
                self.method(f"{_OURS}, random F", receiver, training_matrix="random"),
                self.method(f"{_USUAL}, random F", receiver, _usual, training_matrix="random"),
                *self.baselines(setting.num_states),
            ]

        least = self.dma.num_elements // self.dma.num_chains if receiver.prior is None else 1
        most = bench.options.coherence / bench.scenario.num_symbols
        counts = {bench.num_states * quarters // 4 for quarters in (1, 2, 4, 8, 16)}
        values = sorted(P for P in counts if least <= P < most)
        own = self.method(f"{_OURS}, learned F", receiver)
        return receiver, {
            "net_rate": bench.sweep([own, *methods(bench.setting())]),
            "states": bench.sweep(methods, over="num_states", values=values),
        }

    def against_speed(self) -> tuple[Any, dict[str, Results]]:
        """Each frame's true channel is served with what was known at the frame before it."""
        bench, P, tracking = self.bench, self.bench.num_states, TrackingLineUp(self.bench)
        receiver = tracking.tracker(P)
        chosen = partial(self.method, receiver=receiver, training_matrix="chosen")
        methods = [
            chosen(f"{_OURS}, predicted channel", source=_predicted),
            chosen(f"{_OURS}, last estimate", source=_last),
            self.method(f"{_OURS}, no memory", tracking.without_memory(P), source=_last),
            chosen(f"{_USUAL}, predicted channel", precoder=_usual, source=_predicted),
            *self.baselines(P, source=_last),
        ]
        bench.notes.append("Data are sent one frame interval after the last training")
        sweep = partial(bench.sweep, methods, batch_size=bench.frames_at_once(16))
        if speeds := bench.options.speed_kmh:  # Recorded users keep their own speed.
            sweep = partial(sweep, over="speed_kmh", values=speeds, setting=bench.setting)
        return receiver, {"net_rate": sweep()}

    def method(
        self,
        name: str,
        receiver: Any,
        precoder: Callable[..., Precoder] = precode,
        *,
        source: Callable[[Estimate, Truth], Estimate | None] = lambda estimate, _: estimate,
        **options: Any,
    ) -> Method:
        """`precoder` works on the estimate that `source` picks; by default the frame's own."""

        def design(estimate: Estimate, truth: Truth) -> Precoder | None:
            if (known := source(estimate, truth)) is None:
                return None
            G = with_users(known.effective_channel, truth)
            kept = {"weights": known.weights} if isinstance(known, _Swept) else {}
            return precoder(G, self.dma, noise_variance=truth.noise_variance, **kept)

        coherence = None if options.get("oracle") else self.bench.options.coherence
        options.setdefault("dma", self.dma)
        return Method(name, receiver, metrics=rate_metrics(design, coherence), **options)

    def baselines(self, num_states: int, **options: Any) -> list[Method]:
        """Beam sweeping through a codebook that is fitted to the training channels, and oracles."""
        F, scenario = self.codebook(num_states), self.bench.scenario
        if scenario.grid is None:  # It has no use for data, so all its symbols are pilots.
            options["pilots"] = F.new_ones(scenario.num_symbols)
        sweeping = _Sweep(F, self.dma, scenario.constellation)
        told = partial(self.method, training_matrix="random", dma=self.dma.ideal(), oracle=True)
        return [
            self.method("beam sweeping", sweeping, training_matrix=F, **options),
            told(f"{_USUAL}, true channels", _told, _usual),
            told(f"{_OURS}, true channels", _told),
            told("fully digital, same radiated power", _told, _fully_digital),
        ]


def _last(_: Estimate, truth: Truth) -> Estimate | None:
    return truth.previous


def _predicted(_: Estimate, truth: Truth) -> Estimate | None:
    last = truth.previous
    return last and replace(last, effective_channel=last.belief.mean)


def _told(y: torch.Tensor, *_: Any, truth: Truth) -> Estimate:
    G, s, zeros = truth.frames.effective_channel, truth.frames.symbols, y.real.new_zeros(len(y))
    valid = zeros == 0
    return Estimate(effective_channel=G, symbols=s, residual=zeros, iterations=zeros, valid=valid)


def _usual(G: torch.Tensor, dma: DMA, *, noise_variance: torch.Tensor) -> Precoder:
    """The chains go to the users in turn, and take the phases of their matched beams.

    Zero forcing follows, with equal powers and each frame's best regulariser.
    """
    U, C = G.shape[1], dma.num_chains
    chains = torch.arange(C, device=G.device)
    beams = torch.linalg.svd(G, full_matrices=False).Vh[:, :, 0].unflatten(-1, (C, -1))
    f = dma.elements.best(beams[:, chains % U, chains].flatten(1))
    h = dma(f.unsqueeze(1)).apply(G.transpose(0, 1)).permute(1, 2, 0, 3).to(torch.complex128)
    ridges = U * torch.outer(noise_variance.new_tensor(_REGULARISERS), noise_variance)
    gram = h @ h.mH + ridges[..., None, None, None] * torch.eye(U, device=G.device)
    digital = torch.linalg.solve(gram, h.expand(len(ridges), *h.shape)).mH
    digital = (digital / nonzero(U * power(digital).sum(-2, keepdim=True)).sqrt()).to(G)
    best = Precoder(f, digital, dma).rates(G, noise_variance=noise_variance).sum(-1).argmax(0)
    return Precoder(f, digital[best, torch.arange(len(G), device=G.device)], dma)


def _fully_digital(G: torch.Tensor, dma: DMA, *, noise_variance: torch.Tensor) -> Precoder:
    """A chain at every element, as weights that undo m, radiating what `precode` does."""
    radiated = precode(G, dma, noise_variance=noise_variance).radiated_power
    m = G.new_ones(dma.num_elements) if dma.waveguide is None else dma.waveguide.to(G)
    weights = radiated.sqrt().unsqueeze(-1) * m.conj() / nonzero(power(m))
    array = DMA(dma.shape, waveguide=dma.waveguide, num_chains=dma.num_elements)
    return precode(G, array, noise_variance=noise_variance, weights=weights)


def _codebook(examples: torch.Tensor, dma: DMA, num_states: int) -> torch.Tensor:
    """The beams `(P, N)` whose best one has the most gain on each chain, by Lloyd's algorithm."""
    ideal, rows = dma.ideal(), examples[:_CODEBOOK_EXAMPLES, examples.shape[1] // 2]
    F = data_weights(rows[torch.arange(num_states) % len(rows), None], dma=ideal)
    for _ in range(_CODEBOOK_ROUNDS):
        gains = power(ideal(F).apply(rows)).unflatten(-1, (num_states, -1))
        nearest = gains == gains.amax(1, keepdim=True)
        served = rows.unflatten(-1, (1, dma.num_chains, -1)) * nearest.unsqueeze(-1)
        F = data_weights(served.flatten(-2).transpose(0, 1), dma=ideal, num_iterations=5)
    return F


class _Sweep(nn.Module):
    """Measures each beam of F. The chains go to the users in turn, and keep their strongest one."""

    def __init__(self, F: torch.Tensor, dma: DMA, constellation: Constellation) -> None:
        super().__init__()
        self.F, self.dma, self.constellation = F, dma, constellation

    def forward(self, y: torch.Tensor, *pilots: Any, grid: Any = None, **link: Any) -> Estimate:
        each = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
        if grid is None:
            measured = closed_form(y, each, *pilots)
        else:
            receiver = OFDMReceiver(each, grid, constellation=self.constellation)
            measured = receiver(y, noise_variance=link["noise_variance"])
        P, C, shape = len(self.F), self.dma.num_chains, measured.effective_channel.shape[:-1]
        h = measured.effective_channel.reshape(len(y), -1, y.shape[1], P, C)
        chains = torch.arange(C, device=y.device)
        best = power(h).sum(2).mT[:, chains % h.shape[1], chains].argmax(-1)
        weights = self.F.to(y).view(P, C, -1)[best, chains].flatten(1)
        heard = h.transpose(0, 1).take_along_dim(best[None, :, None, None], -2).squeeze(-2)
        applied = self.dma(weights.unsqueeze(1))
        norms = applied.apply(applied.adjoint(torch.ones_like(heard))).real
        G = applied.adjoint(heard / nonzero(norms)).transpose(0, 1).reshape(*shape, -1)
        found = {x: getattr(measured, x) for x in ("symbols", "residual", "iterations", "valid")}
        return _Swept(effective_channel=G, weights=weights, **found)
