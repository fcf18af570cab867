"""The words and symbols that engineers use for each key, such as "Vref" for `reference`.

They give the columns of a table their meanings, and an unknown key its hint. Words are compared
after `fold`, so case, spaces and punctuation do not count. A list of words is written here as one
string, with spaces between the words.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

from scenarios.events import SETTINGS
from scenarios.schema import Actual, Bus, Dgu, Line

# What a user may write under `columns` of [tables], besides a key.
SKIP = "skip"  # also the meaning of a column that only describes
KEEP = "keep"
OTHERS = "*"  # the title that stands for every column that is not named

DUTY_ENDS = ("min_duty", "max_duty")
SOURCE_ENDS = ("min_source_voltage", "max_source_voltage")
CURRENT_ENDS = ("lower_current_limit", "upper_current_limit")
# A column holds one number, so these stand for the parts of `controller` and `battery`. Each has
# its table, its key there, and its place in that key's pair if it is one.
FLAT_KEYS: dict[str, tuple[str, str, int | None]] = {
    "voltage_kp": ("controller", "voltage", 0),
    "voltage_ki": ("controller", "voltage", 1),
    "current_kp": ("controller", "current", 0),
    "current_ki": ("controller", "current", 1),
    "feedforward": ("controller", "feedforward", None),
    "droop_filter": ("controller", "droop_filter", None),
    "battery_capacity": ("battery", "capacity", None),
    "battery_charge": ("battery", "charge", None),
    "min_charge": ("battery", "keep", 0),
    "max_charge": ("battery", "keep", 1),
}
# A gain takes no prefix, so a title may only confirm its unit.
GAIN_UNITS = {"voltage_kp": "A/V", "voltage_ki": "A/Vs", "current_kp": "1/A", "current_ki": "1/As"}


def fold(text: str) -> str:
    """Return the text in lower case, without spaces and punctuation."""
    return re.sub(r"[\s_.,:'′()-]+", "", unicodedata.normalize("NFKC", text).lower())  # noqa: RUF001


def _combined(*parts: str) -> str:
    """Return every joining of one word from each part. A "-" stands for no word.

    ("v u", "- ref") gives "v vref u uref ", which ends in a space so that lists can be added.
    """
    words = [""]
    for part in parts:
        words = [start + word.strip("-") for start in words for word in part.split()]
    return " ".join(words) + " "


# The unit of a bare number under each key. A key that is missing here is a plain number.
UNITS = {
    "resistance": "Ω",
    "inductance": "H",
    "capacitance": "F",
    "droop": "Ω",
    "rating": "A",
    "shed_below": "V",
    "droop_filter": "Hz",
    "battery_capacity": "Ah",
    "esr": "Ω",
    "sensor_lag": "s",
    "extra_delay": "s",
    "bandwidth": "Hz",
    "phase_margin": "°",
    "length": "m",
    "time": "s",
    "end": "s",
    "source_current": "A",
    "source_power": "W",
}
_DGU_SETTINGS = {kind: row for kind, row in SETTINGS.items() if row.of_dgus}
UNITS |= {setting.key: setting.symbol for setting in _DGU_SETTINGS.values()}
UNITS |= dict.fromkeys(("source_range", *SOURCE_ENDS), "V")
UNITS |= dict.fromkeys(CURRENT_ENDS, "A")
UNITS |= {f"actual_{key}": UNITS[key] for key in Actual.model_fields}

# The columns that give a profile's times. `end` and `end_date` are those of a row's interval.
TIMING = ("time", "date", "year", "month", "day", "hour", "minute", "second", "end", "end_date")
# A profile has a column for each setting that an event can change, by its key in a DGU. A current
# limit has two ends, which one column cannot give.
EVENT_KIND_OF = {setting.key: kind for kind, setting in _DGU_SETTINGS.items() if kind != "limit"}
# It may also give generation, which is a load with the other sign.
AS_LOADS = {"source_current": "load_current", "source_power": "load_power"}
PROFILED = tuple(sorted([*EVENT_KIND_OF, *AS_LOADS]))

FLAGS = ("present", "closed", "measures_source", "feedforward")
# The columns that do not hold one number.
TEXTS = (
    "id",
    "from",
    "to",
    "between",
    "certificate",
    "cost",
    "converter",
    "topology",
    "controller",
    "duty_limits",
    "date",
    "end_date",
    "year",
    "month",
    *FLAGS,
)

# The titles of columns that only describe. One of the types may also name a converter's topology.
TYPES = _combined("- converter dgu source cable line conductor std", "type kind model")
_DESCRIBING = (
    TYPES
    + _combined("note comment remark description name label tag location site", "- s")
    + "# no nr num number sno slno srno row index idx level0 uid "
    + "manufacturer owner zone area material colour color latitude longitude geo"
)
# Limits and data-sheet figures, which change no equation.
RATING = re.compile(
    r"(rated|nominal|max|maximum|min|minimum)(power|current|loading.*|[pi])|(power|current|cont)?rating"
    r"|[pis](rated|nom|n|max|min)|ampacity|efficiency|switchingfrequency|fsw|crosssection"
)
# Those of them that can say how current is to be shared.
RATED_CURRENT = re.compile(r"(current)?rating|(rated|nominal)(current|i)|i(rated|nom|n)")
_NOT_MODELLED = re.compile(
    r"inverter|rectifier|transformer"
    r"|reactance|susceptance|reactive(power|load)|powerfactor|deadtime|turnsratio"
)


@dataclass(frozen=True)
class Vocabulary:
    """What the columns of one kind of table may be called."""

    keys: tuple[str, ...]
    needs: tuple[tuple[str, ...], ...]  # a header has every key of one of these
    sheets: str  # what a workbook may call the table
    # Lists of words, by the keys that they may mean. Of several keys, the unit may leave one.
    words: dict[str, str]
    # Lists of words for a needed key, best first. They only describe if a better column is there.
    stand_ins: dict[str, tuple[str, ...]] = field(default_factory=dict)
    describing: str = ""  # further words for a column that is skipped
    not_modelled: str = ""  # further words for a quantity that the model does not have

    @cached_property
    def meanings(self) -> dict[str, tuple[str, ...]]:
        """The keys that each folded word may mean."""
        skipped = [_DESCRIBING, self.describing, *chain.from_iterable(self.stand_ins.values())]
        meanings: dict[str, tuple[str, ...]] = dict.fromkeys(" ".join(skipped).split(), (SKIP,))
        for keys, words in self.words.items():
            meanings |= dict.fromkeys(words.split(), tuple(keys.split()))
        return meanings | {fold(key): (key,) for key in self.keys}

    def is_enough(self, keys: set[str]) -> bool:
        """Return whether a header with these keys has the columns that the table needs."""
        return any(keys.issuperset(needed) for needed in self.needs)

    def is_sheet_name(self, name: str) -> bool:
        """Return whether a workbook's sheet of this name is meant to hold the table."""
        return fold(name) in self.sheets.split()


_PLACES = "bus node dgu unit converter"
_NUMBERED = "- id no nr number name index idx #"
BUSES = _combined("bus node", _NUMBERED) + "busi pcc"
_LOADS = {
    "load_current": _combined("i", "l li load") + "currentload currentdemand",
    "load_resistance": "rload resistiveload",
    "load_power": _combined("p", "l li load cpl d") + "cpl constantpowerload powerdemand",
    "load_current load_power load_resistance": "load demand consumption",
}
_REFERENCE = (
    _combined("v u", "ref refi iref * i* set")
    + _combined("reference ref setpoint desired", "voltage")
    + _combined("- voltage", "reference ref setpoint")
)
_ESR = (
    _combined("capacitor cap c output bus", "esr")
    + _combined("r", "c esr")
    + "esrc equivalentseriesresistance capacitorresistance capacitorseriesresistance"
)
_SOURCE_VOLTAGE = _combined("v u", "in ini s src source g supply") + _combined(
    "source input supply dcsource dcinput", "voltage"
)
_DUTY = "d duty dutycycle dutyratio"
_SOURCES = "source generated generation gen pv solar injected"
_AVAILABLE_POWER = _combined("available mpp mppt", "- power") + _combined(
    "p power", "available avail av mpp mp"
)
_ENDS = {
    "from": _combined("from f sending sendingend start source", f"- end {_PLACES}", _NUMBERED)
    + _combined(_PLACES, "from"),
    "to": _combined("to t receiving receivingend end target", f"- end {_PLACES}", _NUMBERED)
    + _combined(_PLACES, "to"),
    "from to": _combined(f"{_PLACES} end agent", "0 1 2 a b i j") + "i j",
    "between": _combined("connected", "dgus units buses nodes") + "ends fromto ij",
}

_SHED_BELOW = (
    _combined("shed shedding loadshedding disconnect lowvoltagedisconnect", "voltage threshold")
    + "lvd lowvoltagedisconnect vshed"
)
_CHARGE = "soc charge stateofcharge"
_NO_COLUMN = ("actual", "battery", "state_weight", "label")


def _gain(gain: str, loop: str, symbol: str) -> str:
    """Return the words for one gain of one loop of a PI, such as "Kp_v" and "Voltage loop Kp"."""
    names = f"{symbol} {loop} {loop}loop"
    return _combined(gain, names) + _combined(f"{loop} {loop}loop", gain)


TABLES = {
    "dgu": Vocabulary(
        keys=(
            *(key for key in Dgu.model_fields if key not in _NO_COLUMN),
            *(f"actual_{key}" for key in Actual.model_fields),
            "topology",
            *DUTY_ENDS,
            *SOURCE_ENDS,
            *CURRENT_ENDS,
            *FLAT_KEYS,
        ),
        needs=(("id",),),
        sheets=_combined("dgu converter unit", "- s data parameters"),
        words={
            "resistance": _combined("r", "- i t ti f s filter")
            + _combined("filter series inductor internal parasitic converter", "resistance")
            + "dcr",
            "inductance": _combined("l", "- i t ti f filter")
            + _combined("- filter series converter", "inductance inductor"),
            "capacitance": _combined("c", "- i t ti f o out bus filter")
            + _combined("- filter output shunt bus converter", "capacitance capacitor"),
            "source_voltage": _SOURCE_VOLTAGE,
            "source_range": _combined(_SOURCE_VOLTAGE + " input", "range"),
            "min_source_voltage": _combined(_SOURCE_VOLTAGE, "min low")
            + _combined("min minimum lowest", _SOURCE_VOLTAGE),
            "max_source_voltage": _combined(_SOURCE_VOLTAGE, "max high")
            + _combined("max maximum highest", _SOURCE_VOLTAGE),
            "reference": _REFERENCE + _combined("v u", "o out") + "outputvoltage",
            **_LOADS,
            "droop": _combined("droop", "resistance gain coefficient constant slope")
            + _combined("r", "d di v vi droop vir virtual")
            + "kdroop virtualresistance",
            "current_limit": _combined(
                "i current overcurrent maxcurrent outputcurrent", "lim limit"
            ),
            "lower_current_limit": _combined("currentlimit ilim", "low lower min"),
            "upper_current_limit": _combined("currentlimit ilim", "high upper max"),
            "available_power": _AVAILABLE_POWER,
            "shed_below": _SHED_BELOW,
            "measures_source": _combined("sourcevoltage vin input source", "feedforward measured"),
            "controller": "control controllertype controllaw",
            "voltage_kp": _gain("kp", "voltage", "v"),
            "voltage_ki": _gain("ki", "voltage", "v"),
            "current_kp": _gain("kp", "current", "i c"),
            "current_ki": _gain("ki", "current", "i c"),
            "voltage_kp current_kp": "kp",
            "voltage_ki current_ki": "ki",
            "droop_filter": _combined("droop droopfilter", "cutoff frequency bandwidth"),
            "battery_capacity": "capacity",
            "battery_charge": _combined("- initial start", _CHARGE) + "soc0",
            "min_charge": _combined("min minimum", _CHARGE) + _combined(_CHARGE, "min"),
            "max_charge": _combined("max maximum", _CHARGE) + _combined(_CHARGE, "max"),
            "min_duty": _combined("min minimum lower lowest", _DUTY, "- limit")
            + _combined(_DUTY, "min low"),
            "max_duty": _combined("max maximum upper highest", _DUTY, "- limit")
            + _combined(_DUTY, "max high"),
            "duty_limits": _combined(_DUTY, "limits range"),
            "esr": _ESR,
            "sensor_lag": _combined("- current", "sensor", "lag timeconstant tau") + "tausensor",
            "extra_delay": _combined("additional computation computational pwm", "delay"),
            "phase_margin": "pm diskphasemargin",
            "duty_noise": _combined(_DUTY, "noise"),
            "present": "inservice",
            "topology": "convertertopology",
            "resistance load_resistance": "rl rli",
            "source_voltage reference": _combined("v u", "- i dc n nom rated bus")
            + _combined("- dc nominal rated bus dcbus dclink", "voltage"),
            f"current_limit {SKIP}": _combined("max maximum peak", "i current outputcurrent")
            + _combined("i current", "max peak"),
            f"load_current {SKIP}": "current io iout outputcurrent",
            f"load_power {SKIP}": "p power po pout outputpower",
        },
        stand_ins={
            "id": (
                _combined("dgu dg der unit converter", _NUMBERED) + "dgui",
                BUSES,
                "name label",
                "# no nr number i",
            )
        },
    ),
    "bus": Vocabulary(
        keys=tuple(key for key in Bus.model_fields if key != "label"),
        needs=(("id",),),
        sheets=_combined("bus busbar node", "- s es data parameters"),
        words={
            **_LOADS,
            "capacitance": _combined("c", "- i b bus dc")
            + _combined("- bus shunt dclink", "capacitance capacitor"),
            "load_resistance": _LOADS["load_resistance"] + " r rl rli resistance",
            "esr": _ESR,
            "shed_below": _SHED_BELOW,
            f"load_current {SKIP}": "current",
            f"load_power {SKIP}": "p power",
        },
        stand_ins={"id": (BUSES, "name label", "# no nr number i")},
        not_modelled=_combined("v u", "- n nom ref") + _combined("- nominal rated bus", "voltage"),
    ),
    "line": Vocabulary(
        keys=("from", "to", *Line.model_fields, "length"),
        needs=(("from", "to"), ("between",)),
        sheets=_combined("line cable branch", "- s es data parameters"),
        words={
            **_ENDS,
            "resistance": _combined("r", "- ij k l s line dc cable")
            + _combined("line cable series dc loop", "resistance"),
            "inductance": _combined("l", "ij k s line cable")
            + _combined("line cable series loop", "inductance"),
            "length": _combined("- line cable", "length") + "len distance",
            "closed": "status inservice brstatus",
            "inductance length": "l",
        },
        stand_ins={"between": ("line branch",)},
        describing="id " + _combined("line branch cable", _NUMBERED),
        not_modelled="x b g c q xij cij capacitance linecapacitance shuntcapacitance",
    ),
    "channel": Vocabulary(
        keys=("from", "to", "between"),
        needs=(("from", "to"), ("between",)),
        sheets=_combined("channel communication comm", "- s links"),
        words=_ENDS,
        stand_ins={"between": ("channel link",)},
        describing="id " + _combined("channel link", _NUMBERED),
    ),
    # These words are what is left of a title without the unit or bus that it names.
    "profile": Vocabulary(
        keys=(*TIMING, *PROFILED),
        needs=tuple((key,) for key in TIMING if key not in ("year", "month")),
        sheets=_combined("- load", "profile timeseries schedule", "- s"),
        words={
            **_LOADS,
            "load_power": _LOADS["load_power"] + " usage",
            "time": _combined("- local utc", "time timestamp datetime dateandtime", "- local utc")
            + _combined("- interval period", "start", "- time")
            + "t elapsed elapsedtime timeofday interval",
            "date": "startdate",
            "year": "yr",
            "month": "mo",
            "day": "days dy dayofyear doy",
            "hour": "hours hr",
            "minute": "minutes",
            "second": "seconds",
            "end": _combined("- interval period hour", "end ending", "- time"),
            "load_resistance": _LOADS["load_resistance"] + " r rl resistance",
            "reference": _REFERENCE + "v u voltage",
            "source_voltage": _SOURCE_VOLTAGE,
            "source_current": _combined(_SOURCES, "current") + _combined("i", "g gen pv"),
            "source_power": _combined(_SOURCES, "power") + _combined("p", "g gen pv"),
            "source_current source_power": _SOURCES,
            "load_current source_current": "i current",
            "load_power source_power": "p power",
            "available_power": _AVAILABLE_POWER,
        },
        describing="step sample",
    ),
}


def is_not_modelled(word: str, kind: str = "") -> bool:
    """Return whether the word names a quantity or a part that the model does not have."""
    if kind in TABLES and fold(word) in TABLES[kind].not_modelled.split():
        return True
    return _NOT_MODELLED.fullmatch(fold(word)) is not None


def _is_one_typo_apart(a: str, b: str) -> bool:
    """Return whether one letter added, dropped, changed or swapped turns `a` into `b`."""
    common = next((i for i, letter in enumerate(a) if letter != b[i : i + 1]), len(a))
    a, b = a[common:], b[common:]
    added = a == b[1:]
    dropped = a[1:] == b
    changed = a[1:] == b[1:]
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    return added or dropped or changed or swapped


def suggest_key(word: str, keys: Sequence[str], kind: str = "") -> str:
    """Return a hint to end a message with, if the word is another name or a typo for a key.

    A merely similar word gets no hint, since it may well be another quantity.
    """
    folded = fold(word[:200])
    meant: Sequence[str] = TABLES[kind].meanings.get(folded, ()) if kind in TABLES else ()
    if not meant:
        meant = [key for key in keys if fold(key) == folded]
    if not meant:
        meant = [key for key in keys if len(key) > 3 and _is_one_typo_apart(folded, fold(key))]
    hints = " or ".join(repr(key) for key in meant if key in keys)
    return f" (did you mean {hints}?)" if hints and SKIP not in meant else ""
