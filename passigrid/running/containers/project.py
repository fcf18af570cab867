"""Writes a compose project: the compose file, the scenario, and all that builds the image."""

import hashlib
import json
import shutil
from pathlib import Path

import jinja2

from passigrid import __version__
from passigrid.errors import UsageError
from passigrid.running.containers.setup import USER
from passigrid.support.siblings import ROOT, SIBLINGS
from scenarios.loader import BUNDLED
from scenarios.schema import Scenario

_HERE = Path(__file__).parent
_BUILD_FILES = ("Dockerfile", ".dockerignore", "constraints.txt")


def compose_file(scenario: Scenario, source: str, allow_uncertified: bool = False) -> str:
    """Return the text of the compose file, which holds none of the user's text but the units' ids.

    `source` is the path of the scenario's file in the project.
    """
    kind = scenario.kind.service
    agents = [{"id": unit, "service": f"{kind}-{unit.lower()}"} for unit in scenario.ids]
    template = jinja2.Template(
        (_HERE / "compose.yml.jinja").read_text("utf-8"),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    _, _, file = source.rpartition("/")
    text: str = template.render(
        agents=agents,
        source=source,
        file=file,
        version=__version__,
        user=USER,
        allow_uncertified=allow_uncertified,
    )
    return text


def _digest(folder: Path) -> str:
    """Hash the source for the image's tag, so that no project runs or replaces another's image."""
    digest = hashlib.sha256()
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:12]


def write_project(
    scenario: Scenario, origin: Path, out: Path, allow_uncertified: bool = False
) -> None:
    """Write the project into the empty folder `out`. `origin` is the scenario's file."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UsageError(f"{out} is not an empty folder: name a new one")
    if any(out.resolve().is_relative_to(ROOT / package) for package in ("passigrid", *SIBLINGS)):
        raise UsageError(f"{out} lies inside passigrid's own source: name another folder")
    out.mkdir(parents=True, exist_ok=True)
    unwanted = shutil.ignore_patterns("__pycache__", "bundled", "context")
    for package in ("passigrid", *SIBLINGS):
        shutil.copytree(ROOT / package, out / package, ignore=unwanted)
    packaged = _HERE / "context"  # in a wheel; a checkout has these files at its top
    for name in _BUILD_FILES:
        shutil.copyfile((packaged if packaged.is_dir() else ROOT) / name, out / name)
    (out / ".env").write_bytes(f"PASSIGRID_TAG={__version__}-{_digest(out)}\n".encode())
    if origin.parent == BUNDLED:
        source = f"./scenarios/bundled/{origin.name}"
        text = origin.read_bytes()
        (out / source).parent.mkdir()
    else:
        source = "./scenario.json"
        text = json.dumps(scenario.to_dict(), indent=1).encode() + b"\n"
    (out / source).write_bytes(text)
    (out / source).chmod(0o644)  # the plant server's container is another user
    (out / "docker-compose.yml").write_bytes(
        compose_file(scenario, source, allow_uncertified).encode()
    )
