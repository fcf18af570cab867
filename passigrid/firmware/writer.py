"""Checks a gain once more, and writes it out with the law around it."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import check
from agents.compatibility import converter_of
from agents.control.limiter import AFTERMATH, GROSS, LEAST_SLOPE
from agents.control.limiter_design import limiter_for, refusal
from agents.control.pi import CascadedPi
from agents.control.sharing import sharing_terms
from agents.design.overrides import OwnGain
from agents.margin_summary import summarise_margins
from passigrid import __version__
from passigrid.analysis.unit_designs import design_one
from passigrid.errors import UsageError
from passigrid.firmware import pi
from passigrid.firmware.assumptions import assumptions
from passigrid.firmware.sources import Refused, Source
from passigrid.firmware.templates import Firmware, converter_values, render
from protocol.verdicts import explain
from scenarios.errors import quote

_NAME = re.compile(r"[a-z][a-z0-9_]{0,25}")  # capitals are left for the macros


def _capacity_in_float(source: Source, gain: CertifiedGain) -> float | None:
    """Return the capacity of the gain once it is rounded to float, if it is still certified.

    The storage may fit the unrounded gain too tightly. Then another one is looked for.
    """
    with np.errstate(over="ignore"):
        K = gain.K.astype(np.float32).astype(float)
    result = check(source.briefing, replace(gain, K=K))
    if result.passed:
        return result.capacity
    if not np.isfinite(K).all():
        return None
    verdict = design_one(source.briefing, OwnGain(K), advise=False).verdict
    return verdict.capacity if verdict.status == "certified" else None


def _checked_capacity(source: Source, gain: CertifiedGain) -> float:
    """Return the gain's capacity. Raises Refused if the gain or the current limit is refused."""
    briefing = source.briefing
    result = check(briefing, gain)
    if not result.passed:
        raise Refused(
            f"unit {source.label}: the gain is NOT CERTIFIED: it fails the check of the"
            f" `{briefing.options.certificate}` certificate on {', '.join(result.failed)}"
        )
    if refused := refusal(briefing):
        raise Refused(f"unit {source.label}: {explain(refused.verdict, briefing)}")
    return result.capacity


def _law_values(source: Source, gain: CertifiedGain) -> dict[str, Any]:
    """Return the templates' values on which the code depends."""
    briefing = source.briefing
    limiter = limiter_for(briefing)
    return {
        "K": gain.K[0].tolist(),
        "limiter": limiter,
        "least_slope": LEAST_SLOPE,
        "gross": GROSS,
        "aftermath": AFTERMATH,
        "remembered": max(briefing.delay, limiter.delay + 1 if limiter else 1),
        "pi": None,
    }


def generate(source: Source, name: str = "controller") -> Firmware:
    """Return the C files. Raises Refused unless the gain passes the check again now."""
    if not _NAME.fullmatch(name):
        raise UsageError(
            f"--name {quote(name)} cannot start a name in C: use a small letter, and then"
            " up to 25 small letters, digits and underscores"
        )
    try:
        data = converter_of(source.briefing)
    except ValueError as error:
        raise UsageError(str(error)) from None
    briefing, controller = source.briefing, source.controller
    if isinstance(controller, CascadedPi):
        capacity = pi.checked_capacity(source, controller)
        float_capacity = pi.capacity_in_float(source, controller)
        stem, law_values = "pi", pi.law_values(controller)
    else:
        capacity = _checked_capacity(source, controller)
        float_capacity = _capacity_in_float(source, controller)
        stem, law_values = "controller", _law_values(source, controller)
    model = controller.linear_model()
    margins = summarise_margins(source.whole_briefing(), model)
    values = {
        "version": __version__,
        "capacity": capacity,
        "float_capacity": float_capacity,
        "margins": margins.text,
        "thin": margins.thin,
        "delay": briefing.delay,
        "sharing": sharing_terms(briefing, model) if briefing.sharing else None,
        **converter_values(source.briefing, data),
        **law_values,
        **assumptions(source, data),
    }
    files = render(stem, name, values)
    return Firmware(name, files, values["T"], values["inputs"], capacity, float_capacity, margins)


def write(firmware: Firmware, out: Path) -> None:
    """Write the header and the source into the folder `out`."""
    write_files({name: text.encode() for name, text in firmware.files.items()}, out)


def write_files(files: Mapping[str, bytes], out: Path) -> None:
    """Write all of these files or none, and never over one that is there."""
    path = out
    try:
        out.mkdir(parents=True, exist_ok=True)
        with ExitStack() as undo:
            for name, content in files.items():
                path = out / name
                with path.open("xb") as file:
                    undo.callback(path.unlink)
                    file.write(content)
            undo.pop_all()
    except FileExistsError:
        cause = "is not a folder" if path == out else "is there already, and is left as it is"
        raise UsageError(f"{path} {cause}: name another folder with --out") from None
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
