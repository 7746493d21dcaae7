"""What the `filter` tables may hold, since the kernels check nothing. Borrowed while settings are applied.

The rules keep every index inside its buffer, every divisor above 0 and every loop finite, in the
assembly as well. They do not say that a filter is a good one. A rule is one of these:

    (lowest, highest)     a number, and a whole one if `lowest` is
    (rule, least, most)   a list of so many values
    [rule, ...]           a list with one value for each rule
    {key: rule, ...}      these keys and no others; one whose rule is (rule,) may be missing
    a type, or a word     a value of that type, or that very word
    a function            it answers as `fault` does
"""

from binascii import a2b_base64

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_VERSION = const(1)
_MOST_TAPS = const(511)
_MOST_FACTOR = const(4096)

# Times any count, it is still finite in single precision.
NUMBER = (-1e30, 1e30)
_RANGE = [(-32768, 32767)] * 2
# Damping, scale, gain, shift, sign and three weights. The assembly's scratch follows them.
SECTION = [(0, 0xFFFF)] * 3 + [(0, 18), (-1, 1)] + [(0, 1)] * 3


def fault(value: "Any", rule: "Any") -> "str | None":
    """Where the value breaks the rule and how, if it does."""
    kind = type(rule)
    if kind is tuple and len(rule) == 2:
        whole = type(rule[0]) is int
        is_number = type(value) in (int, float)
        if is_number and (type(value) is int or not whole) and rule[0] <= value <= rule[1]:
            return None
        shown = str(value)[:24] if is_number else "not a number"
        return " is %s, but must be from %s to %s" % ((shown,) + rule) + ", and whole" * whole
    if kind is str:
        return None if value == rule else " must be the word " + rule
    if kind is type:
        return None if type(value) is rule else " must be of type " + rule.__name__
    keys: Any
    if kind is dict:
        if type(value) is not dict:
            return " must be a JSON object"
        for key in value:
            if key not in rule:
                return " cannot have the key " + str(key)[:24]
        keys = rule
    elif kind is list or kind is tuple:
        least, most = rule[1:] if kind is tuple else (len(rule), len(rule))
        if type(value) is not list or not least <= len(value) <= most:
            return " must be a list of %d" % least + (" to %d values" % most if most > least else "")
        keys = range(len(value))
    else:
        return rule(value)
    for key in keys:
        inner = rule[0 if kind is tuple else key]
        missing = kind is dict and key not in value
        if type(inner) is tuple and len(inner) == 1:
            if missing:
                continue
            inner = inner[0]
        found = " is missing from the tables" if missing else fault(value[key], inner)
        if found:
            return "." + str(key) + found
    return None


def require(section: str, value: "Any", rule: "Any") -> None:
    found = fault(value, rule)
    if found:
        raise ValueError("the host's tables cannot be used: " + section + found)


def each(rule: "Any", count: int) -> "Any":
    """The rule for one value for each channel, where one may stand for all."""
    return lambda value: fault(value, [rule] * count if type(value) is list else rule)


def taps(value: "Any") -> "str | None":
    try:
        size = len(a2b_base64(value.encode()))
    except (AttributeError, ValueError):
        size = 0
    return None if size % 2 == 0 < size <= 2 * _MOST_TAPS else " must be base64 of 1 to 511 taps"


def fir(factor: "tuple[int, int]", count: int) -> "Any":
    """The rule for a `Fir` with so many outputs. One length of history serves them all."""

    def rule(value: "Any") -> "str | None":
        found = fault(value, ["fir", factor, (1, 31)] + [taps] * count)
        if not found and len({len(a2b_base64(packed.encode())) for packed in value[3:]}) > 1:
            return " must have as many taps for each output"
        return found

    return rule


def source(section: str, tables: "Any") -> "tuple[int, dict[str, Any]]":
    """The channels that the tables are for, and the rule for their `source`. See `source_for`."""
    value = tables.get("source") if type(tables) is dict else None
    if type(value) is not list or value[3:] != [_VERSION]:
        raise ValueError("the %s settings were designed for other firmware; run `neurotap flash`" % section)
    rule = [(1, 1 << 62), (1, 1 << 62), (1, 0x4000), int]
    require(section + ".source", value, rule)
    return value[2], {"source": rule}


def reference(section: str, tables: "Any", channels: int, rule: "dict[str, Any]") -> int:
    """Add the rule for a reference if there is one, and return how many channels come of it."""
    if "reference" not in tables:
        return channels
    value = tables["reference"]
    pairs = value.get("pairs") if type(value) is dict else None
    require(section + ".reference.pairs", pairs, ([(0, channels - 1), (-1, channels - 1)], 1, 2 * channels))
    count = len(value["pairs"])
    number = each(NUMBER, count)
    rule["reference"] = {
        "pairs": list,
        "bipolar": bool,
        "gains": ([(-32768, 32768)] * channels,),
        "info": {"unit": each(str, count), "step": number, "offset": number, "range": _RANGE},
    }
    return count


def _steps(rules: "dict[str, Any]") -> "Any":
    """The rule for a chain, whose steps begin with their kind."""

    def step(value: "Any") -> "str | None":
        for kind in rules:
            if type(value) is list and value[:1] == [kind]:
                return fault(value, rules[kind])
        return " must be a list that begins with one of " + ", ".join(rules)

    def rule(value: "Any") -> "str | None":
        found, factor = fault(value, (step, 0, 8)), 1
        for table in () if found else value:
            if table[0] == "decimate":
                for count in table[1] + table[2:3]:
                    factor *= count
            elif table[0] in ("cic", "fir"):
                factor *= table[1]
        return " must decimate by 4096 at most" if factor > _MOST_FACTOR else found

    return rule


def check(engine: str, tables: "Any") -> None:
    channels, rule = source("filter", tables)
    reference("filter", tables, channels, rule)
    # The labels and the rate size the buffers, so the node works those out itself.
    info: Any = dict.fromkeys(("highpass_hz", "lowpass_hz", "notch_hz", "offset"), (NUMBER,))
    stream = {"name": str, "lag_frames": (0, 1 << 22), "info": dict(info, range=_RANGE, delay_s=NUMBER)}
    factor, shift = (1, 32), (1, 31)
    if engine != "ulab":
        stream["fixed"] = _steps(
            {
                "iir": ["iir", (SECTION, 1, 16)],
                "cic": ["cic", (1, 16), (0, 0xFFFF), shift],
                "fir": fir(factor, 1),
            }
        )
    if engine != "fixed":
        steps = _steps(
            {
                "iir": ["iir", ([(-8.0, 8.0)] * 6, 1, 16)],
                "decimate": ["decimate", ((1, 16), 0, 5), factor, [shift, taps]],
                "fft": ["fft", shift, taps],
            }
        )
        stream["ulab"] = steps if engine == "ulab" else (steps,)
    rule["streams"] = (stream, 0, 2)
    require("filter", tables, rule)
