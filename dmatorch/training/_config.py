"""What a user asked of `fit`: presets and recipes, read before Lightning sees them."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import yaml

from dmatorch._core.recipes import parse_yaml, read_recipe

PRESETS = Path(__file__).with_name("presets")
_BLOCKS = ("model", "data", "trainer")
_ARRAY = ("shape", "spacing", "pitch", "carrier_frequency", "num_subcarriers", "num_chains")
_CSV_LOGGER = "lightning.pytorch.loggers.CSVLogger"
# What a run's config.yaml says beside `receiver` although nobody asked for it.
_DEFAULTS = {"num_states": 32, "num_iterations": 2, "decisions": False, "prior": None}
_IN_EVERY_DUMP = {*_DEFAULTS, "prior_options", "arc", "bits", "table", "table_values", "design"}

Init = TypeVar("Init", bound=Callable[..., None])


def noting_keywords(init: Init) -> Init:
    """Tell a keyword that was given at its default value from one that was left out."""

    @functools.wraps(init)
    def noting(self: Any, *arguments: Any, **keywords: Any) -> None:
        self._stated = tuple(keywords)
        init(self, *arguments, **keywords)

    return cast(Init, noting)


def with_recipes_read(arguments: Sequence[str]) -> Iterator[str]:
    """`arguments`, with each preset's name or recipe's file replaced by its checked contents."""
    rest = iter(arguments)
    for word in rest:
        flag, equals, value = word.partition("=")
        block = flag.removeprefix("--") if flag in [f"--{name}" for name in _BLOCKS] else None
        if not (block or flag == "-c" or (len(flag) > 3 and "--config".startswith(flag))):
            _check_inline(value if flag.startswith("--") else word)
            yield word
            continue
        if not (value := value if equals else next(rest, "")):
            raise ValueError(f"{flag} needs a file or the name of a preset")
        recipe = {block: _read(value)[0]} if block else _whole(value, _overridden(arguments))
        yield from ("--config", yaml.safe_dump(recipe, default_flow_style=True, width=2**30))


def _check_inline(text: str) -> None:
    """Refuse a repeated key in a flag's value. Whatever else is in braces is Lightning's matter."""
    try:
        parse_yaml(text if text.startswith("{") else "", text)
    except ValueError as error:
        if "given twice" in str(error):
            raise


def _read(value: str) -> tuple[dict[Any, Any], Path]:
    """A file, a preset or YAML text, and the folder that its own files are relative to."""
    if value.lstrip().startswith("{") or ": " in value:
        try:
            is_file = Path(value).is_file()
        except OSError:
            is_file = False
        if not is_file and isinstance(found := parse_yaml(value, "the configuration"), dict):
            return found, Path()
    path, presets = Path(value).expanduser(), sorted(PRESETS.glob("*.yaml"))
    if path.is_dir() or not path.exists():
        # The experiments/ of a checkout has links to the presets, which pip does not install.
        names = {form: p for p in presets for form in (p.stem, p.name, f"experiments/{p.name}")}
        if value not in names:
            raise FileNotFoundError(
                f"{value} is no file, and none of the presets {', '.join(p.stem for p in presets)}"
            )
        path = names[value]
    return read_recipe(path), path.parent


def _overridden(arguments: Sequence[str]) -> tuple[str, ...]:
    """The keys of a preset's data that a user's own array or channels replace."""
    words = [part for word in arguments for part in word.split("=", 1)]
    values = dict(itertools.pairwise(words))
    if "--data.array" in values:
        return _ARRAY
    own = values.get("--data.channels", "iid") not in ("iid", "clustered")
    return ("num_subcarriers",) * own


def _whole(value: str, overridden: Sequence[str]) -> dict[Any, Any]:
    recipe, folder = _read(value)
    if folder == PRESETS and "data" in recipe:
        recipe["data"] = {key: v for key, v in recipe["data"].items() if key not in overridden}
    for name in _BLOCKS:
        if isinstance(recipe.get(name), str):
            recipe[name] = read_recipe(folder / recipe[name])
    keys = list(_dotted(recipe))
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"{value}: the key {twice[0]!r} is given twice")
    model, trainer = recipe.get("model"), recipe.get("trainer")
    if isinstance(model, dict) and model.get("receiver") and model.keys() >= _IN_EVERY_DUMP:
        recipe["model"] = {key: v for key, v in model.items() if (key, v) not in _DEFAULTS.items()}
    if isinstance(trainer, dict) and _logs_by_default(trainer):
        trainer["logger"] = None
    return recipe


def _logs_by_default(trainer: dict[str, Any]) -> bool:
    """Whether this is the logger that an earlier release wrote down with its run's folder."""
    logger = trainer.get("logger")
    if not isinstance(logger, dict) or "barebones" not in trainer:
        return False
    # One that a user chose was written with all its arguments.
    arguments = list(logger.get("init_args") or ())
    return logger.get("class_path") == _CSV_LOGGER and arguments == ["save_dir"]


def _dotted(block: dict[Any, Any], prefix: str = "") -> Iterator[str]:
    for key, value in block.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"
