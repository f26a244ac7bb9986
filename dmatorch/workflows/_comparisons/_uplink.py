"""An OFDM receiver, set beside the pilot-based one that a user would otherwise build."""

import copy
import math
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

from dmatorch._core.random import Stream, generator_for
from dmatorch.analysis import bit_information
from dmatorch.evaluation import Method, Results, aligned, block_errors
from dmatorch.receivers import OFDMReceiver
from dmatorch.receivers.priors import GaussianPrior
from dmatorch.system import Scenario, simulate
from dmatorch.system.channels import RecordedChannels
from dmatorch.workflows._comparisons._bench import Bench
from dmatorch.workflows._comparisons._comparison import Comparison, curves, full_tables, predicted
from dmatorch.workflows._comparisons._sionna import PilotEstimator, SionnaReceiver, detectors

_TARGET = 0.1
_LARGEST_LMMSE = 2048  # K·N.
_MOST_SUBCARRIERS = 128  # Sionna's estimator solves K × K systems for each user and antenna.
_VALIDATION_SYMBOLS = 8000  # Data symbols a user, over which Sionna's receiver is tuned.
_LEAST_GAIN = 0.002  # In bits a symbol, for a slower detector to be preferred.
_TRUST = tuple(2 ** (step / 4) for step in range(-16, 3))


def decodable(code_rate: float | None) -> float | None:
    """The rate of the code, if Sionna is there to decode it."""
    if find_spec("sionna") is None:
        return None
    return 0.5 if code_rate is None else code_rate


def compare_uplink(bench: Bench) -> Comparison:
    """Train or take an OFDM receiver, and measure its errors and its bits beside Sionna's."""
    code_rate = decodable(bench.options.code_rate)
    if code_rate is not None:
        block_errors(bench.scenario, code_rate)  # It refuses a bad rate before the training.
        bench.notes.append(
            f"A block is a user's data in a frame, under 5G LDPC of rate {code_rate:g}"
        )
    bench.notes += caveats(bench.scenario)
    span = bench.levels[0], bench.levels[-1]
    receiver = bench.receiver(
        num_iterations=4, loss="bits", design=True, learning_rate=0.03, snr_db=span
    )
    methods = _methods(receiver, bench)
    results = bench.sweep(methods, code_rate=code_rate)
    rates = [name for name in ("ber", "bit_information", "bler") if name in results.rows[0]]
    means, *details = full_tables(results, *rates)
    figures = {"nmse": curves(results)}
    figures |= {name: curves(results, name) for name in rates if name != "bit_information"}
    return bench.report(
        results,
        receiver,
        summary=[means, thresholds(results, methods[0].name) if "bler" in rates else ""],
        details=details,
        figures=figures | predicted(results),
    )


def _methods(receiver: OFDMReceiver, bench: Bench) -> list[Method]:
    """Ours as it is, from the pilots alone, and with the covariance that Sionna's receiver gets."""
    G = bench.data.example_channels()
    kind = "no prior" if receiver.prior is None else "its prior"
    methods = [Method(f"OFDM receiver x{receiver.num_iterations}, {kind}", receiver)]
    if receiver.num_iterations:
        methods.append(Method(f"the same from the pilots alone, {kind}", _like(receiver, 0)))
    name = f"OFDM receiver x{receiver.num_iterations}, LMMSE prior"
    if receiver.prior is None and G[0].numel() > _LARGEST_LMMSE:
        bench.leave_out(name, f"K·N is above {_LARGEST_LMMSE}")
    elif receiver.prior is None:
        prior = GaussianPrior(G).to(bench.device)
        methods.append(Method(name, _like(receiver, receiver.num_iterations, prior=prior)))
    if decodable(None) is None:
        bench.leave_out("Sionna's receiver, and coded BLER", "pip install 'dmatorch[sionna]'")
    elif G.shape[1] > _MOST_SUBCARRIERS:
        bench.leave_out("Sionna's receiver", f"K is above {_MOST_SUBCARRIERS}")
    else:
        try:
            methods += _from_sionna(receiver, G, bench)
        except ValueError as error:
            bench.leave_out("Sionna's receiver", str(error))
    return methods


def caveats(scenario: Scenario) -> list[str]:
    """Where the frames are unfair to receivers that use the pilots alone."""
    assert scenario.grid is not None
    if not scenario.max_frequency_offset:
        return []
    note = "NOTE: Sionna's receiver allows for frequency offsets only by interpolating over time"
    pilots = scenario.grid.pilots.movedim(1, 0)
    if ((pilots != 0).any(1).sum(1) > torch.linalg.matrix_rank(pilots)).any():
        return [f"{note}."]
    return [
        f"{note}, and these pilots cannot show an offset at all. Every method that uses the "
        "pilots alone suffers from it; for a fair comparison, give more --pilot-symbols than users."
    ]


def thresholds(results: Results, ours: str) -> str:
    """The SNR that each method needs for the target BLER, its time, and who beats ours."""
    needs = {name: _crossing(results, name, "bler") for name in results.methods}
    times = {name: results.column("seconds", name).mean() for name in results.methods}
    lines = [["", "SNR (dB)", "95% interval", "ms a frame"]]
    for name, level in needs.items():
        low, high = (_crossing(results, name, f"bler_{end}") for end in ("low", "high"))
        interval = f"{low:.1f} to {high:.1f}" if math.isfinite(low + high) else ""
        shown = {-math.inf: "below these", math.inf: "above these"}.get(level, f"{level:.1f}")
        lines.append([name, shown, interval, f"{1000 * times[name]:.3g}"])
    text = [
        f"Nominal SNR for a BLER of {_TARGET:.0%}, and the time before decoding",
        *aligned(lines),
    ]
    for name in (name for name in needs if name != ours and "oracle" not in name):
        if (lead := needs[ours] - needs[name]) > 0.05:
            by = f"{lead:.1f} dB " if math.isfinite(lead) else ""
            text.append(f"'{name}' needs {by}less SNR than '{ours}'.")
        if times[name] < times[ours] and name.startswith("Sionna"):
            text.append(f"'{name}' takes {times[name] / times[ours]:.2f} of the time of '{ours}'.")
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


def _like(receiver: OFDMReceiver, depth: int, **changes: Any) -> OFDMReceiver:
    options = {
        name: getattr(receiver, name) for name in ("constellation", "frequency_offset", "dma")
    }
    options |= {"prior": copy.deepcopy(receiver.prior)} | changes
    return OFDMReceiver(receiver.beamformer, receiver.grid, depth, **options)


@torch.no_grad()
def _from_sionna(receiver: OFDMReceiver, G: torch.Tensor, bench: Bench) -> list[Method]:
    """With its linear detector, with its best one on the validation frames, and told the truth."""
    scenario = replace(bench.data.validation_scenario, constellation=receiver.constellation)
    sensing = receiver.sensing.to("cpu").to(G)
    gains = 10 ** torch.linspace(0, -scenario.power_spread_db / 20, scenario.num_users)
    examples = G[: max(2**22 // (G[0].numel() * len(gains)), 256), None] * gains[:, None, None]
    estimator = PilotEstimator(scenario, sensing, examples)
    frames, generator = _validation_frames(scenario, bench.data.seed)
    snr_db = torch.tensor(bench.levels)[torch.arange(len(frames.channel)) % len(bench.levels)]
    y, noise = simulate(frames, sensing, snr_db, generator=generator, phase_error=bench.phase_error)
    tuned: list[tuple[float, SionnaReceiver]] = []
    for name in bench.shown("Choosing Sionna's detector", detectors(scenario)):
        if name == "K-best" and estimator.basis.shape[1] < scenario.num_users:
            continue
        candidate = SionnaReceiver(scenario, estimator, name)
        llrs, sent = (
            candidate(y, noise_variance=noise).llrs,
            (frames.symbols, scenario.constellation),
        )
        information, candidate.trust = max(
            (float(bit_information(trust * llrs, *sent, receiver.grid).mean()), trust)
            for trust in _TRUST
        )
        if not tuned or information > tuned[-1][0] + _LEAST_GAIN:
            tuned.append((information, candidate))
    shown = {one.name: one for _, one in (tuned[0], tuned[-1])}
    F = receiver.training_matrix
    methods = [Method(f"Sionna, {x} detector", one, training_matrix=F) for x, one in shown.items()]
    name = "EP" if "EP" in detectors(scenario) else "LMMSE"
    told = SionnaReceiver(scenario, estimator, name).told_the_channel
    return [
        *methods,
        Method(f"true channel, {name} detector", told, training_matrix=F, oracle=True),
    ]


def _validation_frames(scenario: Scenario, seed: int) -> tuple[Any, torch.Generator]:
    assert scenario.grid is not None
    generator = generator_for(seed, Stream.VALIDATION_FRAMES)
    count = max(_VALIDATION_SYMBOLS // max(scenario.grid.num_data, 1), 8)
    if isinstance(source := scenario.channels, RecordedChannels):
        if len(source) < scenario.num_users:
            raise ValueError("there are too few validation frames to tune it")
        used = min(count, len(source) // scenario.num_users) * scenario.num_users
        return scenario.frames_for(source.channels[:used], generator=generator), generator
    return scenario.draw(count, generator=generator), generator
