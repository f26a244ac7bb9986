"""Check outputs before a run, and replace them in one step, so that a failure loses nothing."""

import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

StrPath = str | os.PathLike[str]


def check_target(path: StrPath) -> Path:
    """Return `path` as a `Path` if a file could stand there. Creates nothing."""
    target = Path(path).expanduser()
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{path} is a directory; give the name of a file to write")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a device or a pipe; give the name of a file to write")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise NotADirectoryError(f"cannot write {path}: {folder} is a file, not a folder")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {folder} is not writable")
    return target


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it over `path` when the block succeeds.

    The temporary has the target's suffix, so writers that choose a format by suffix work on it.
    Missing parent folders are created. After any exception, `KeyboardInterrupt` included, the
    temporary is gone and an earlier file at `path` is untouched.
    """
    named = check_target(path)
    target = named.resolve()  # Write through a symbolic link instead of replacing it.
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}{named.suffix}")
    try:
        temporary.touch(exist_ok=False)  # Unlike mkstemp, this follows the umask.
        yield temporary
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def check_output_path(
    path: StrPath, suffixes: Sequence[str] = (".npz", ".mat", ".npy", ".csv")
) -> Path:
    """Refuse, before a long run, an output path that could not be written after it.

    Checks the suffix (in any letter case; the default is what `write_arrays` takes), that the
    path is no directory, and that its folder is writable. Creates nothing.
    """
    target = check_target(path)
    if target.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    return target


def check_not_input(output: StrPath, inputs: Iterable[StrPath | None]) -> None:
    """Refuse an output that is one of the inputs, under any name or link."""
    target = Path(output).expanduser()
    for source in (Path(path).expanduser() for path in inputs if path is not None):
        if target.exists() and source.exists() and target.samefile(source):
            raise ValueError(f"cannot write {output}: it would overwrite the input {source}")


def check_folder(folder: StrPath, names: Sequence[str]) -> None:
    """Refuse, before a long run, a folder in which these files could not be written."""
    for name in names:
        check_target(Path(folder, name))


@contextmanager
def staged(folder: StrPath, names: Sequence[str]) -> Iterator[dict[str, Path]]:
    """A temporary path for each name; they replace the files only if all were written."""
    with ExitStack() as stack:
        yield {name: stack.enter_context(atomic_path(Path(folder, name))) for name in names}
