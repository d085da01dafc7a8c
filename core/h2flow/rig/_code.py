"""The controller in C, and as an FMU of that same source."""

import hashlib
import io
import json
import platform
import shutil
import subprocess
import tempfile
import uuid
import zipfile
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from h2flow._runtime import by_one_rank, warn
from h2flow.rig._description import Table

#: By the operating system: the folder of FMI 2 for its 64-bit binaries, and their suffix.
_BINARIES = {
    "Linux": ("linux64", ".so"),
    "Darwin": ("darwin64", ".dylib"),
    "Windows": ("win64", ".dll"),
}
_COMPILE = ("-std=c99", "-O2", "-fPIC", "-shared", "-DH2FLOW_WITHOUT_FMI_HEADERS")
_COMPILE_SECONDS = 120
#: Each unit in those of FMI.
_BASE_UNITS = {
    "1": {},
    "m/s": {"m": 1, "s": -1},
    "rad/s": {"rad": 1, "s": -1},
    "Pa": {"kg": 1, "m": -1, "s": -2},
    "N/m": {"kg": 1, "s": -2},
    "N": {"kg": 1, "m": 1, "s": -2},
}


def rendered(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)


@cache
def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=jinja2.select_autoescape(["xml.jinja"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"c_string": _c_string, "c_comment": _c_comment, "c_reals": _c_reals}
    return environment


def _c_string(text: str) -> str:
    """A literal in plain ASCII. A question mark could begin a trigraph."""
    plain = set(range(32, 127)) - set(b'"\\?')
    return '"' + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in text.encode()) + '"'


def _c_comment(text: str) -> str:
    """In quotes, and with nothing that could end the comment, open another, or join two lines."""
    return json.dumps(text).replace("*", r"\u002a").replace("?", r"\u003f")


def _c_reals(values: Iterable[float]) -> str:
    return ", ".join(f"R({float(value)!r})" for value in values)


def fingerprint(described: Table) -> str:
    """The same for two exports only if they compute the same."""
    law = [described[key] for key in (*"ABCD", "Baw", "sample_time", "delay")]
    law += [entry["steady"] for entry in described["inputs"]]
    law += [entry["limit"] for entry in described["outputs"]]
    return hashlib.sha256(json.dumps(law).encode()).hexdigest()[:32]


def c_files(stem: str, described: Table) -> dict[str, str]:
    """``stem`` names the two files, and begins every name in them."""
    change = np.array(described["A"]) - np.eye(described["order"])
    values = described | {"stem": stem, "STEM": stem.upper(), "change": change}
    values["is_limited"] = described["outputs"][0]["limit"] is not None
    return {f"{stem}.{end}": rendered(f"controller.{end}.jinja", **values) for end in "hc"}


def fmu(stem: str, described: Table) -> tuple[bytes, str | None]:
    """The archive, and the platform of the binary in it, if a compiler could make one."""
    values = described | {"stem": stem, "STEM": stem.upper()}
    values["guid"] = f"{{{uuid.UUID(fingerprint(described))}}}"
    used = {entry["unit"] for entry in (*described["inputs"], *described["outputs"])}
    values["base_units"] = {unit: powers for unit, powers in _BASE_UNITS.items() if unit in used}
    # XML cannot hold the control characters that a case's title may have.
    values["title"] = "".join(c if c.isprintable() else " " for c in described["title"])
    sources = c_files(stem, described) | {f"{stem}_fmu.c": rendered("fmu.c.jinja", **values)}
    files: dict[str, str | bytes] = {f"sources/{name}": text for name, text in sources.items()}
    files["modelDescription.xml"] = rendered("modelDescription.xml.jinja", **values)
    folder, suffix = _BINARIES.get(platform.system(), (None, ""))
    binary = _compiled(sources, f"{stem}_fmu.c", stem + suffix) if folder else None
    if binary is not None:
        files[f"binaries/{folder}/{stem}{suffix}"] = binary
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in sorted(files.items()):
            entry = zipfile.ZipInfo(name)  # It has no date, so the same export gives the same file.
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return stream.getvalue(), None if binary is None else folder


@by_one_rank
def _compiled(sources: Mapping[str, str], main: str, library: str) -> bytes | None:
    """A shared library for this machine. An FMU is whole without one: importers can build it."""
    if (compiler := shutil.which("cc")) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="ascii")
        command = [compiler, *_COMPILE, main, "-o", library]
        try:
            subprocess.run(
                command, cwd=folder, capture_output=True, check=True, timeout=_COMPILE_SECONDS
            )
            return Path(folder, library).read_bytes()
        except (OSError, subprocess.SubprocessError) as error:
            said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
            warn(f"{compiler} could not build the FMU's binary: {said[-300:] or error}")
            return None
