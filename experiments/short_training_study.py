"""What a short training sequence costs, and which part of the learned receiver earns its gain.

    python experiments/short_training_study.py --channels umi_4x4.npy --out runs/short

Trains a receiver for each P and for each ablation, all for the same number of steps. Writes
states.csv, ablation.csv and states.png. Every SNR is nominal.
"""

import argparse
import copy
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from dmatorch import DMAParafacReceiver
from dmatorch._core.paths import check_output_path
from dmatorch.cli._arguments import limited
from dmatorch.evaluation import Method, Setting, new_figure, plot_sweep, save_figure, sweep
from dmatorch.training import FrameDataModule, ReceiverModule, train
from dmatorch.workflows import tuned_baselines


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--channels", default="clustered", metavar="FILE", help="default: the built-in model")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--states", nargs="+", type=limited("states"), default=[2, 4, 6, 8], metavar="P")
    add("--ablation-states", type=limited("states"), default=8, metavar="P")
    add("--steps", type=limited("steps"), default=1500, help="training steps for each receiver")
    args = parser.parse_args(argv)
    check_output_path(args.out / "states.csv")
    augmented = FrameDataModule(args.channels, augment=True)
    plain = FrameDataModule(args.channels, batch_size=64)
    assert plain.test_scenario is not None

    @cache
    def learned(P: int, **changes: Any) -> DMAParafacReceiver:
        module = ReceiverModule(num_states=P, prior="learned", decisions=True, **changes)
        train(module, augmented, args.steps, f"P = {P} {changes or ''}")
        return module.receiver

    @cache
    def classical(P: int) -> tuple[DMAParafacReceiver, DMAParafacReceiver]:
        return tuned_baselines(learned(P), plain, num_steps=-(-args.steps // 3), progress=True)

    def by_states(setting: Setting) -> list[Method]:
        gaussian, mixture = classical(setting.num_states)
        return [
            Method("learned prior and F", learned(setting.num_states)),
            Method("mixture, best F", mixture),
            Method("LMMSE, best F", gaussian),
            Method("LMMSE, random F", gaussian, training_matrix="random"),
        ]

    setting, P = Setting(scenario=plain.test_scenario), args.ablation_states
    states = sweep(by_states, over="num_states", values=args.states, setting=setting)
    states.to_csv(args.out / "states.csv")
    figure, axes = new_figure(1, 2)
    for ax, metric in zip(axes, ("nmse_db", "ser"), strict=True):
        plot_sweep(states, metric, ax=ax, legend=metric == "nmse_db")
        print(states.table(metric), end="\n\n")
    axes[1].set_title("Points without an error are left out", fontsize=10)
    save_figure(figure, args.out / "states.png")

    frozen, gaussian = learned(P, design=False, learning_rate=0.0), classical(P)[0]
    unchanged = copy.deepcopy(gaussian)
    unchanged.beamformer = frozen.beamformer
    methods = [
        Method("neither: LMMSE, one random F", unchanged),
        Method("F alone: LMMSE, best F", gaussian),
        Method("prior alone, the same random F", frozen),
        Method("both, 1 iteration", learned(P, num_iterations=1)),
        Method("both, 2 iterations", learned(P)),
        Method("both, 3 iterations", learned(P, num_iterations=3)),
        Method("both, 2 iterations, 2-bit elements", learned(P, bits=2)),
    ]
    ablation = sweep(methods, values=[0, 10, 20, 30], setting=setting)
    ablation.to_csv(args.out / "ablation.csv")
    print(f"P = {P}: {ablation.table()}\n\nMean |f|²")
    for method in methods:
        assert isinstance(method.receiver, DMAParafacReceiver)
        print(f"{method.name:36}{method.receiver.training_matrix.abs().square().mean():.3f}")


if __name__ == "__main__":
    main()
