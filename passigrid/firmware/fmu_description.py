"""The variables of a controller's FMU, and its modelDescription.xml."""

from collections.abc import Iterable
from typing import Literal, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from passigrid import __version__
from passigrid.firmware.sources import Source
from passigrid.firmware.templates import Firmware
from passigrid.support.text import printable

SAMPLE_FIELDS = ("voltage", "current", "mean_voltage", "mean_current", "load_current", "reference")
MESSAGE_FIELDS = ("share", "transfer", "rate")

# Each input's unit and meaning.
_INPUTS = {
    "voltage": ("V", "Of the output capacitor, now"),
    "current": ("A", "Of the inductor, now"),
    "mean_voltage": ("V", "The mean over the sample time that has just ended"),
    "mean_current": ("A", "The mean over the sample time that has just ended"),
    "load_current": ("A", "The constant-current load, as far as it is known; or zero"),
    "reference": ("V", "The voltage reference from now on"),
    "source_voltage": ("V", "Of the converter's source, now"),
    "current_low": ("A", "The lower current limit from now on"),
    "current_high": ("A", "The upper current limit from now on"),
    "available_power": ("W", "The most that the source gives from now on"),
}
# Each unit's powers of the SI base units.
_BASE_UNITS = {
    "V": {"kg": "1", "m": "2", "s": "-3", "A": "-1"},
    "A": {"A": "1"},
    "W": {"kg": "1", "m": "2", "s": "-3"},
}


class Variable(NamedTuple):
    """A real variable of the FMU. Its place in their list is its value reference."""

    name: str
    causality: Literal["input", "parameter", "output"]
    description: str
    unit: str | None = None
    start: float = 0.0


def _messages(source: Source, prefix: str, causality: Literal["input", "output"]) -> list[Variable]:
    """Return the fields of the message that is received from, or sent to, each sharing peer."""
    peers = source.briefing.peers if source.briefing.sharing else ()
    label = source.scenario.label if source.scenario else str
    return [
        Variable(
            f"{prefix}_{number}_{field}",
            causality,
            f"On the channel with {label(peer)}; a rate of zero stands for no message",
        )
        for number, peer in enumerate(peers, 1)
        for field in MESSAGE_FIELDS
    ]


def variables(source: Source, firmware: Firmware) -> list[Variable]:
    """Return the FMU's variables. Those that can be set come first, and `duty` is the next."""
    reference = source.briefing.target.reference[0]
    starts = dict.fromkeys(SAMPLE_FIELDS, 0.0)
    starts |= dict.fromkeys(("voltage", "mean_voltage", "reference"), reference) | firmware.inputs
    inputs = []
    for name, start in starts.items():
        unit, meaning = _INPUTS[name]
        inputs.append(Variable(name, "input", meaning, unit, float(start)))
    return [
        *inputs,
        *_messages(source, "received", "input"),
        Variable(
            "initial_duty",
            "parameter",
            "In force at the start. If negative, the one that holds the first current is taken",
            start=-1.0,
        ),
        Variable("duty", "output", "The duty cycle that was computed from the last sample"),
        Variable(
            "applied_duty",
            "output",
            "The duty cycle after the delay that the design assumes: for the modulator",
        ),
        Variable("rejected", "output", "Samples in a row that could not be used"),
        *_messages(source, "sent", "output"),
    ]


def _add_variable(parent: Element, reference: int, variable: Variable) -> None:
    is_output = variable.causality == "output"
    element = SubElement(
        parent,
        "ScalarVariable",
        name=variable.name,
        valueReference=str(reference),
        description=printable(variable.description),
        causality=variable.causality,
        variability={"input": "continuous", "parameter": "fixed", "output": "discrete"}[
            variable.causality
        ],
    )
    real = SubElement(element, "Real")
    if variable.unit:
        real.set("unit", variable.unit)
    if not is_output:
        real.set("start", repr(variable.start))


def xml(
    source: Source, firmware: Firmware, guid: str, variables: list[Variable], files: Iterable[str]
) -> bytes:
    """Return modelDescription.xml. `files` are the names of the sources."""
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=firmware.name,
        guid=guid,
        description=printable(
            f"The controller of DGU {source.label}."
            f" sources/{firmware.name}.h says what is certified of it, and what that assumes."
        ),
        generationTool=f"passigrid {__version__}",
        variableNamingConvention="flat",
    )
    interface = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=firmware.name,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="true",
    )
    source_files = SubElement(interface, "SourceFiles")
    for file in files:
        if file.endswith(".c"):
            SubElement(source_files, "File", name=file)

    units = SubElement(root, "UnitDefinitions")
    for unit, powers in _BASE_UNITS.items():
        SubElement(SubElement(units, "Unit", name=unit), "BaseUnit", powers)
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(firmware.sample_time))

    listed = SubElement(root, "ModelVariables")
    for reference, variable in enumerate(variables):
        _add_variable(listed, reference, variable)

    # The standard counts variables from 1. An output follows its inputs only over a step, but the
    # first one depends on all of them.
    indices = [str(k) for k, each in enumerate(variables, 1) if each.causality == "output"]
    structure = SubElement(root, "ModelStructure")
    outputs, unknowns = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for index in indices:
        SubElement(outputs, "Unknown", index=index, dependencies="")
        SubElement(unknowns, "Unknown", index=index)

    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)
    return document
