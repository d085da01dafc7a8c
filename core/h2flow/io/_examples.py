"""The example cases, which a wheel carries inside the package."""

import tomllib
from pathlib import Path

from h2flow._runtime import InputError, _disk, suggestion


def _folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    packed = package / "_examples"
    return packed if packed.is_dir() else package.parents[1] / "examples"


def example_names() -> list[str]:
    return sorted(path.stem for path in _folder().glob("*.toml"))


def copy_example(name: str, target: Path, *, overwrite: bool = False) -> tuple[str, list[Path]]:
    """Copy a case and the files that it reads. Returns the case's text and all their paths."""
    stem = name.strip().lower().removesuffix(".toml").replace("_", "-")
    if stem not in example_names():
        raise InputError(f"'{name}' is not an example. {suggestion(stem, example_names())}")
    case = _folder() / f"{stem}.toml"
    text = case.read_text(encoding="utf-8")
    # A case's files are values of [model], as "file" or "file:variable". ``read_case`` would find
    # them too, but it loads all the numerics.
    values = (value for value in tomllib.loads(text)["model"].values() if isinstance(value, str))
    named = (case.parent / value.partition(":")[0] for value in values)
    originals = dict.fromkeys([case, *filter(Path.is_file, named)])
    copies = {target / path.relative_to(_folder()): path.read_bytes() for path in originals}
    for path, content in copies.items():
        if path.exists() and path.read_bytes() not in (b"", content) and not overwrite:
            raise InputError(f"{path} exists. Choose a folder with --out, or give --overwrite.")
    for path, content in copies.items():
        _disk.write(path, content)
    return text, list(copies)
