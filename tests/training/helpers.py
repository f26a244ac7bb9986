import lightning

from dmatorch.training import FrameDataModule

SMALL_PRIOR = {
    "num_states": 2,
    "prior": "learned",
    "prior_options": {"num_directions": 8, "width": 16},
}


def small_data(channels="iid", **options):
    sizes = {"shape": (1, 4), "num_subcarriers": 3, "num_symbols": 4, "batch_size": 16}
    return FrameDataModule(
        channels, **sizes | {"steps_per_epoch": 4, "num_validation_frames": 200} | options
    )


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"enable_checkpointing": False, "max_epochs": 1, "accelerator": "cpu"} | options
    return lightning.Trainer(**quiet, **options)


def validate(module, data):
    return trainer().validate(module, data, verbose=False)[0]
