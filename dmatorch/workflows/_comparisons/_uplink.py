"""An OFDM receiver, set beside the pilot-based ones that a user would otherwise build."""

import math
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

from dmatorch._core.random import Stream, generator_for
from dmatorch.evaluation import Method, Results, aligned
from dmatorch.receivers import OFDMEstimate, OFDMReceiver
from dmatorch.receivers.priors import GaussianPrior
from dmatorch.system import LDPCCode, simulate
from dmatorch.workflows._comparisons._bench import Bench
from dmatorch.workflows._comparisons._comparison import Comparison, curves, methods_for, predicted
from dmatorch.workflows._comparisons._sionna import (
    PilotEstimator,
    SionnaReceiver,
    detectors,
    tuned_receivers,
)

_TARGET = 0.1
_LARGEST_LMMSE = 2048  # K·N.
_MOST_SUBCARRIERS = 128  # Sionna's estimator solves K × K systems for each user and antenna.
_VALIDATION_SYMBOLS = 8000  # Data symbols a user, over which Sionna's receivers are tuned.


class _WithDecoder(torch.nn.Module):
    def __init__(self, receiver: OFDMReceiver, code: LDPCCode) -> None:
        super().__init__()
        self.receiver, self.code = receiver, code

    def forward(self, y: torch.Tensor, **options: Any) -> OFDMEstimate:
        return self.receiver(y, decoder=self.code, **options)


def compare_uplink(bench: Bench) -> Comparison:
    """Train or take an OFDM receiver, and measure its errors and its bits beside Sionna's."""
    grid, levels, code = bench.scenario.grid, bench.options.snr_db, None
    assert grid is not None
    if find_spec("sionna") is None:
        bench.leave_out("Sionna's receiver, and coded BLER", "pip install 'dmatorch[sionna]'")
    else:
        code = LDPCCode(grid, bench.scenario.constellation, bench.options.code_rate)
        bench.notes.append(f"A block is a user's frame, under 5G LDPC of rate {code.rate:g}")
    if bench.scenario.max_frequency_offset and not grid.shows_offsets:
        bench.notes.append(
            "These pilots cannot show a frequency offset, so Sionna's receivers cannot follow it; "
            "for a fair comparison, give more --pilot-symbols than users."
        )
    span = levels[0], levels[-1]
    receiver = bench.receiver(4, design=True, loss="bits", learning_rate=0.03, snr_db=span)
    G = bench.data.example_channels()
    methods, ours = _ours(receiver, G, code, bench)
    try:
        methods += [] if code is None else _from_sionna(receiver, G, code, bench)
    except ValueError as error:
        bench.leave_out("Sionna's receiver", str(error))
    results = bench.sweep(methods, code_rate=None if code is None else code.rate)
    summary = [results.table(methods=methods_for(results, "nmse_db"))]
    if "bler" in results.rows[0]:
        summary.append(thresholds(results, ours))
    rates: list[str] = [name for name in ("bler", "ber") if name in results.rows[0]]
    figures = {name: curves(results, name) for name in rates}
    figures |= {"nmse": curves(results)} | predicted(results)
    return bench.report(receiver, results, summary, figures)


def thresholds(results: Results, ours: str) -> str:
    """The SNR that each method needs for the target BLER, its time, and who beats ours."""
    needs = {name: _crossing(results, name, "bler") for name in results.methods}
    lines = [["", "SNR (dB)", "95% interval", "ms a frame"]]
    for name, level in needs.items():
        low, high = (_crossing(results, name, f"bler_{end}") for end in ("low", "high"))
        interval = f"{low:.1f} to {high:.1f}" if math.isfinite(low + high) else ""
        shown = {-math.inf: "below these", math.inf: "above these"}.get(level, f"{level:.1f}")
        lines.append([name, shown, interval, f"{1e3 * results.column('seconds', name).mean():.3g}"])
    heading = f"Nominal SNR for a BLER of {_TARGET:.0%}, and the time before the last decoding"
    text = [heading, *aligned(lines)]
    for name in (name for name in needs if name != ours and "oracle" not in name):
        if (lead := needs[ours] - needs[name]) > 0.05:
            by = f"{lead:.1f} dB " if math.isfinite(lead) else ""
            text.append(f"'{name}' needs {by}less SNR than '{ours}'.")
    return "\n".join(text)


def _crossing(results: Results, method: str, column: str) -> float:
    """Where the rate falls below the target for good, interpolated on a logarithmic scale."""
    levels, rates = results.column("snr_db", method), results.column(column, method)
    above = np.flatnonzero(~(rates <= _TARGET))
    if len(above) == 0 or above[-1] == len(rates) - 1:
        return math.inf if len(above) else -math.inf
    pair = slice(above[-1], above[-1] + 2)
    floor = 0.5 / results.column("runs", method)[pair]
    logs = -np.log(np.maximum(rates[pair], np.minimum(floor, _TARGET)))
    return float(np.interp(-math.log(_TARGET), logs, levels[pair]))


def _ours(
    receiver: OFDMReceiver, G: torch.Tensor, code: LDPCCode | None, bench: Bench
) -> tuple[list[Method], str]:
    """Ours as it is, from the pilots alone, and with the covariance that Sionna's receiver gets;
    those that iterate also with the decoder. The name is that of the user's own at its best."""
    depth, kind = receiver.num_iterations, "no prior" if receiver.prior is None else "its prior"
    ours, lmmse = (f"OFDM receiver x{depth}, {prior}" for prior in (kind, "LMMSE prior"))
    offset = receiver.frequency_offset
    like = partial(bench.layer, receiver.beamformer, dma=receiver.dma, frequency_offset=offset)
    layers = {ours: receiver}
    if receiver.prior is None and G[0].numel() > _LARGEST_LMMSE:
        bench.leave_out(lmmse, f"K·N is above {_LARGEST_LMMSE}")
    elif receiver.prior is None:
        layers[lmmse] = like(GaussianPrior(G), depth)
    methods = [Method(name, layer) for name, layer in layers.items()]
    if depth and (receiver.grid.shows_offsets or not receiver.frequency_offset):
        methods.insert(
            1, Method(f"the same from the pilots alone, {kind}", like(receiver.prior, 0))
        )
    if not depth or code is None:
        return methods, ours
    F = receiver.training_matrix
    for name, layer in layers.items():
        methods.append(Method(f"{name}, decoder", _WithDecoder(layer, code), training_matrix=F))
    return methods, f"{ours}, decoder"


@torch.no_grad()
def _from_sionna(
    receiver: OFDMReceiver, G: torch.Tensor, code: LDPCCode, bench: Bench
) -> list[Method]:
    """Sionna's receivers, tuned on validation frames; and its detector told the true channel."""
    if G.shape[1] > _MOST_SUBCARRIERS:
        raise ValueError(f"K is above {_MOST_SUBCARRIERS}")
    scenario, options = bench.scenario, bench.options
    sensing, U = receiver.sensing.to("cpu").to(G), scenario.num_users
    gains = 10 ** torch.linspace(0, -scenario.power_spread_db / 20, U)
    examples = G[: max(2**22 // (G[0].numel() * U), 256), None] * gains[:, None, None]
    estimator = PilotEstimator(scenario, sensing, examples)

    count = max(min(_VALIDATION_SYMBOLS // code.grid.num_data, options.num_runs), 8)
    batch: Any = next(iter(bench.data.val_dataloader()))
    frames = batch._make(tensor[:count] for tensor in batch)
    frames = frames._replace(symbols=code.fill(frames.symbols))
    snr_db = torch.tensor(options.snr_db)[torch.arange(len(frames.symbols)) % len(options.snr_db)]
    dice = generator_for(bench.data.seed, Stream.VALIDATION_NOISE)
    y, noise = simulate(frames, sensing, snr_db, generator=dice, phase_error=options.phase_error)
    tuned = tuned_receivers(scenario, estimator, code, y, noise, frames.symbols)

    F, name = receiver.training_matrix, "EP" if "EP" in detectors(scenario) else "LMMSE"
    told = SionnaReceiver(scenario, estimator, name).told_the_channel
    return [
        *(Method(*one, training_matrix=F) for one in bench.shown("Tuning Sionna", tuned)),
        Method(f"true channel, {name} detector", told, training_matrix=F, oracle=True),
    ]
