"""What it costs to train on estimated channels in place of true ones.

    python experiments/estimates_study.py --channels umi_4x4.npy

Captures the file's first frames with 2N states, and trains priors for N/2 states on the true
channels, on the estimates as they are, and on the result file, whose noise `fit` allows for. All
are tested on the true channels of the file's last frames. Every SNR is nominal.
"""

import argparse
import copy
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch

import dmatorch
from dmatorch.cli._arguments import finite_float, positive_int
from dmatorch.evaluation import Method, Setting, sweep
from dmatorch.files import write_arrays
from dmatorch.receivers.priors import LearnedPrior, MixturePrior
from dmatorch.system import designs
from dmatorch.training import FrameDataModule, ReceiverModule, design_beamformer, train
from dmatorch.workflows import estimate_capture


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--channels", required=True, metavar="FILE")
    add("--frames", type=positive_int, default=6000, help="how many frames are captured")
    add("--snr", type=finite_float, default=10.0, help="of the capture, in dB")
    add("--steps", type=positive_int, default=400, help="training steps for each learned prior")
    args = parser.parse_args(argv)
    whole, generator = FrameDataModule(args.channels), torch.Generator().manual_seed(0)
    scenario, test = whole.training_scenario, whole.test_scenario
    assert test is not None
    H = scenario.channels.channels[: args.frames]  # type: ignore[attr-defined]
    frames, N, qam = scenario.frames_for(H, generator=generator), H.shape[-1], dmatorch.QAM(64)
    F = designs.dft_phases(2 * N, N)
    y = dmatorch.simulate(frames, F, args.snr, generator=generator).y
    result = estimate_capture(y, F, frames.symbols[0, :1], constellation=qam)
    G = result.estimate.effective_channel
    print(f"The estimates' NMSE is {dmatorch.nmse_db(G, frames.effective_channel):.1f} dB")

    beamformer = dmatorch.LorentzianBeamformer(N // 2, N, generator=generator)
    design_beamformer(beamformer, effective_channels=G, num_restarts=4)
    methods = []
    with tempfile.TemporaryDirectory() as folder:
        paths = {
            n: Path(folder, f"{n}.npz") for n in ("true", "noise ignored", "noise allowed for")
        }
        write_arrays(paths["true"], {"H": H})
        write_arrays(paths["noise ignored"], {"effective_channel": G})
        result.save(paths["noise allowed for"])
        for name, path in paths.items():
            data = FrameDataModule(path, waveguide="nominal", batch_size=64, num_test_frames=0)
            examples = data.example_channels()
            mixture = MixturePrior(
                examples,
                num_components=min(64, len(examples) // 8),
                generator=torch.Generator().manual_seed(0),
            )
            for kind, prior in (("mixture", mixture), ("learned", LearnedPrior(examples))):
                receiver = dmatorch.DMAParafacReceiver(
                    copy.deepcopy(beamformer),
                    constellation=qam,
                    prior=prior,
                    waveguide=test.waveguide,
                )
                if kind == "learned":
                    train(ReceiverModule(receiver, learning_rate=0.03), data, args.steps, name)
                methods.append(Method(f"{kind}, {name}", receiver))
    methods.sort(key=lambda method: method.name.split(",")[0])
    setting = Setting(scenario=test, num_states=N // 2)
    print(sweep(methods, values=[0, 10, 20], setting=setting, num_runs=2000).table())


if __name__ == "__main__":
    main()
