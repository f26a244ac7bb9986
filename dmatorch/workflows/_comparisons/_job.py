"""The steps of one comparison: learn, choose the other methods, sweep, and report."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch

from dmatorch._core.limits import check_limit
from dmatorch.evaluation import Results, Setting, block_errors, sweep
from dmatorch.system import ArcBeamformer, DiscreteBeamformer
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import FrameDataModule
from dmatorch.workflows._comparisons import _array, _frames, _lineups, _report, _uplink
from dmatorch.workflows._comparisons._comparison import Comparison
from dmatorch.workflows._comparisons._machine import Cost, Machine, Sizes
from dmatorch.workflows._comparisons._tuning import Tuning


@dataclass(frozen=True, kw_only=True)
class Job:
    """A checked request. `new` describes the receiver to learn if none is `given`."""

    given: Any
    new: dict[str, Any]
    of_array: bool
    code_rate: float | None
    baselines: Collection[str] | None
    levels: list[float]
    tuning: Tuning
    sizes: Sizes

    def run(self) -> Comparison:
        """Do it all, and write nothing."""
        tuning, sizes, machine = self.tuning, self.sizes, Machine()
        if obstacle := machine.obstacle(Cost(sizes.frame_bytes, 0)):
            raise ValueError(
                f"one frame of K = {sizes.K} subcarriers, T = {sizes.T} symbols, {sizes.M} states "
                f"and N = {sizes.N} elements is too large for the memory: {obstacle}"
            )
        scenario, notes = _frames.test_scenario(tuning.data, self.given)
        if self.code_rate is not None:
            block_errors(scenario, self.code_rate)  # It refuses a bad rate before the training.
            notes.append(
                f"A block is a user's data in a frame, under 5G LDPC of rate {self.code_rate:g}"
            )
        if tuning.phase_error:
            notes.append(f"Phase errors of {tuning.phase_error:g} rad, which no receiver knows of")
        if self.given is not None:
            notes += _frames.differences(tuning.data, self.given)
        if self._uplink:
            notes += _uplink.caveats(scenario)
        receiver = self._learn() if self.given is None else self.given
        receiver, moved = _frames.on_waveguide(receiver, scenario.waveguide)
        self._try_one_frame(receiver)
        limited = isinstance(receiver.beamformer, ArcBeamformer | DiscreteBeamformer)
        if limited and tuning.data.dma is None and not self._uplink:
            notes.append(
                "Any random or DFT-phase F, and the Lorentzian bound, are for the whole Lorentzian "
                "circle (mean |f|² = 0.5), not for this receiver's elements."
            )
        lineup, P = self._lineup(receiver, machine), receiver.sensing.num_states
        results = sweep(
            lineup.methods,
            values=self.levels,
            setting=Setting(scenario=scenario, num_states=P, phase_error=tuning.phase_error),
            num_runs=sizes.runs,
            batch_size=sizes.frames_at_once(250),
            seed=tuning.data.seed,
            code_rate=self.code_rate,
            device=tuning.device,
            progress=tuning.progress,
        )
        if self.of_array:
            receiver = next(one.receiver for one in lineup.methods if one.name == lineup.ours)
        C = receiver.sensing.num_chains
        states = f"P = {P} states" + f" on each of {C} chains" * (C > 1)
        heading = "\n".join([tuning.data.description, states, *notes, *moved, *machine.left_out])
        return self._report(results, lineup, receiver, heading)

    @property
    def _uplink(self) -> bool:
        return self.tuning.data.training_scenario.grid is not None

    def _learn(self) -> Any:
        dma, prior = self.tuning.data.dma, self.new.get("prior")
        options: dict[str, Any] = {
            "num_states": self.sizes.M // (1 if dma is None else dma.num_chains),
            "num_iterations": 4 if prior == "geometric" or self._uplink else 2,
            "learning_rate": 0.1 if prior is None else 0.05,
        }
        if self._uplink:
            span = self.levels[0], self.levels[-1]
            options |= {"loss": "bits", "design": True, "learning_rate": 0.03, "snr_db": span}
        else:
            options["decisions"] = self.of_array or prior is not None
        tuning = _array.for_ideal_elements(self.tuning) if self.of_array else self.tuning
        return tuning.learn("Learning F", **options | self.new)

    @torch.no_grad()
    def _try_one_frame(self, receiver: Any) -> None:
        """Let the receiver refuse these sizes now, before the baselines are tuned."""
        sensing = receiver.sensing
        y = sensing.weights.new_ones(self.sizes.K, self.sizes.T, sensing.num_samples)
        receiver(y, *[y.new_ones(1)] * (not self._uplink), noise_variance=1.0)

    def _lineup(self, receiver: Any, machine: Machine) -> _lineups.Lineup:
        common, saved = (self.tuning, self.sizes, machine), self.given is not None
        if self.of_array:
            return _array.through_array(receiver, saved, *common)
        receiver, origin = receiver.to(self.tuning.device), "saved" if saved else "learned"
        if self._uplink:
            return _uplink.on_a_grid(receiver, self.levels, *common)
        if receiver.prior is None:
            return _lineups.without_prior(receiver, origin, *common)
        return _lineups.with_prior(receiver, origin, *common, self.baselines)

    def _report(
        self, results: Results, lineup: _lineups.Lineup, receiver: Any, heading: str
    ) -> Comparison:
        wanted = ("ber", "bit_information", "bler") if self._uplink else ("ser",)
        rates = tuple(name for name in wanted if name in results.rows[0])
        facts = [] if self._uplink else _report.matrix_facts(lineup)
        facts += [*_report.prediction(results, lineup.ours), *_report.losses(results, lineup.ours)]
        parts = [heading, *_report.tables(results, rates, prior=receiver.prior is not None)]
        parts.append("\n".join(facts))
        if self.of_array:
            parts.append(_array.four_columns(results))
        if "bler" in rates:
            parts.append(_uplink.thresholds(results, lineup.ours))
        drawn = {"nmse": "nmse_db"} | {name: name for name in rates if name != "bit_information"}
        figures = _report.figures(results, lineup, drawn)
        summary = "\n\n".join(parts)
        return Comparison(results=results, receiver=receiver, summary=summary, figures=figures)


def sizes_of(data: FrameDataModule, receiver: Any, new: dict[str, Any], **work: int) -> Sizes:
    """From the frames, and the given `receiver` or the `new` one."""
    assert data.test_scenario is not None
    source, array = data.test_scenario.channels, data.dma
    K, N = source.num_subcarriers, source.num_elements
    if array is None and receiver is not None:
        chains, wide = receiver.sensing.num_chains, receiver.sensing.per_subcarrier
    else:
        chains, wide = (
            getattr(array, "num_chains", 1),
            getattr(array, "frequencies", None) is not None,
        )
    P = new.get("num_states", 2 * N // chains) if receiver is None else receiver.sensing.num_states
    if isinstance(source, RecordedChannels):
        work["runs"] = min(work["runs"], len(source))
    return Sizes(
        K=K,
        T=data.test_scenario.num_symbols,
        N=N,
        M=check_limit("num_states", P, "states") * chains,
        matrices=K if wide else 1,
        coupled=getattr(array, "coupling", None) is not None,
        **work,
    )
