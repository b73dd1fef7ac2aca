"""The sections of a RAW file: their order, and the lines and fields of their records."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain, takewhile

from orchestrator.errors import InputError

from .records import Line, lines_of

Record = list[Line]

_REVISIONS = range(29, 36)
# In the order of revision 34, each with the words by which the comment on a 0 names it.
_SECTIONS = {
    "system-wide": "SYSTEM.WIDE",
    "bus": "BUS",
    "load": "LOAD",
    "fixed shunt": "FIXED (BUS )?SHUNT",
    "generator": "GENERATOR",
    "branch": "(NON.?TRANSFORMER )?BRANCH",
    "switching device": "(SYSTEM )?SWITCHING DEVICE",
    "transformer": "TRANSFORMER(?! IMP)",
    "area": "AREA",
    "two-terminal DC line": "TWO.TERMINAL",
    "VSC DC line": "VSC|VOLTAGE SOURCE",
    "impedance correction": "(TRANSFORMER )?IMPEDANCE CORR",
    "multi-terminal DC line": "MULTI.?TERMINAL",
    "multi-section line": "MULTI.?SECTION",
    "zone": "ZONE",
    "inter-area transfer": "INTER.?AREA",
    "owner": "OWNER",
    "FACTS device": "FACTS",
    "switched shunt": "SWITCHED SHUNT",
    "GNE device": "GNE",
    "induction machine": "INDUCTION",
    "substation": "SUBSTATION(?! (NODE|SWITCH|TERM|EQUIP))",
}
_SINCE = {"system-wide": 34, "fixed shunt": 31, "switching device": 34, "substation": 34}
_RATES = "RATE " + "_ " * 11  # twelve from revision 34 on; the first is the normal one
_UNIT = "MBASE _ _ _ _ _ STAT RMPCT PT PB"
_OWNERS = "_ _ " * 4
_CONVERTER = "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS _ _ _ MAXQ MINQ REMOT"
# For each kind of line, its fields from each revision on. Those named _ are not read.
_FIELDS = {
    "header": {29: "IC SBASE REV"},
    "bus": {29: "I _ BASKV IDE GL BL _ _ VM VA", 31: "I _ BASKV IDE _ _ _ VM VA NVHI NVLO"},
    "load": {
        29: "I _ STATUS _ _ PL QL IP IQ YP YQ",
        34: "I _ STATUS _ _ PL QL IP IQ YP YQ _ _ _ DGENP DGENQ DGENM",
    },
    "fixed shunt": {31: "I _ STATUS GL BL"},
    "generator": {
        29: f"I _ PG QG QT QB VS IREG {_UNIT} {_OWNERS} WMOD WPF",
        35: f"I _ PG QG QT QB VS IREG _ {_UNIT} _ {_OWNERS} WMOD WPF",
    },
    "branch": {
        29: "I J _ R X B RATE _ _ GI BI GJ BJ STAT",
        34: f"I J _ R X B NAME {_RATES} GI BI GJ BJ STAT",
    },
    "switching device": {34: f"I J _ X {_RATES} STAT"},
    "transformer": {29: f"I J K _ CW CZ CM MAG1 MAG2 _ _ STAT {_OWNERS} _ ZCOD"},
    "impedances": {29: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        29: "WINDV NOMV ANG RATE _ _ COD _ _ _ _ _ _ TAB",
        34: f"WINDV NOMV ANG {_RATES} COD _ _ _ _ _ _ TAB",
        35: f"WINDV NOMV ANG {_RATES} COD _ _ _ _ _ _ _ TAB",
    },
    "two-terminal DC line": {29: "NAME STAT"},
    "terminal": {29: "I"},
    "VSC DC line": {29: "NAME STAT RDC"},
    "converter": {29: f"{_CONVERTER} RMPCT", 35: f"{_CONVERTER} _ RMPCT"},
    "impedance correction": {29: "I"},
    "multi-terminal DC line": {29: "NAME NCONV NDCBS NDCLN STAT"},
    "FACTS device": {29: "NAME I J MODE _ _ VSET SHMX _ _ _ _ _ _ RMPCT _ _ _ _ REMOT"},
    "switched shunt": {
        29: "I _ _ _ _ RMIDNT BINIT",
        30: "I _ _ _ _ _ RMIDNT BINIT",
        32: "I _ _ STAT _ _ _ _ RMIDNT BINIT",
        35: "I _ _ _ STAT _ _ _ _ _ RMIDNT BINIT",
    },
    "GNE device": {29: "NAME _ NTERM"},
    "induction machine": {29: "I NAME STAT"},
    "node": {34: "NI _ I STATUS"},
    "switch": {34: "NI NJ _ _ _ STATUS"},
    "attachment": {34: "I NI"},
}
_FURTHER_LINES = {"two-terminal DC line": ["terminal"] * 2, "VSC DC line": ["converter"] * 2}
_POINTS_ON_A_LINE = 6  # of a correction table, from revision 34 on
_BUS_FIELDS = {11: 30, 9: 33, 13: 33}  # their number tells a revision that the header does not


@dataclass(frozen=True)
class Raw:
    file: str
    revision: int
    base_mva: float
    records: dict[str, list[Record]]
    """By section. A substation's are under node, switch and attachment, each after its own line."""

    def lines(self, section: str) -> list[Line]:
        """The first of each record."""
        return [record[0] for record in self.records[section]]


def read_sections(text: str, file: str) -> Raw:
    """Sections follow their revision's order, unless the comment on a 0 names the next one."""
    lines = lines_of(text, file)
    header, first = next(lines, None), next(lines, None)
    if header is None or first is None:
        raise InputError(f"{file} is not a PSS/E RAW file: it has no data")
    header = header.named(_names("header", _REVISIONS[0]))
    if header.whole("IC"):
        header.refuse("IC is not 0, so this file only changes another case. Save the whole case")
    if (base := header("SBASE", 100.0)) <= 0:
        header.refuse("SBASE must be positive")
    raw = Raw(file, _revision(header, first), base, defaultdict(list))
    order, lines = _order(raw.revision), chain([first], lines)
    section: str | None = (
        "bus" if first.fields[0].isdigit() and not first.ends_section else order[0]
    )
    count, line = 0, first
    for line in lines:
        if line.fields[0].upper() == "Q":
            return raw
        if line.ends_section:
            section, count = _next_section(line, section, count, order), 0
        elif section is None:
            line.refuse(f"revision {raw.revision} has no section here")
        else:
            _read_record(raw, section, line, lines)
            count += 1
    if count or section in order[: order.index("transformer")]:
        line.refuse(f"the file ends within its {section} data, so it is incomplete")
    return raw


def _revision(header: Line, first: Line) -> int:
    remark = re.search(r"PSS.{0,4}E[- ](\d\d)\b", header.comment, re.IGNORECASE)
    revision = header.whole("REV") or int(remark[1] if remark else 0)
    if not revision and first.fields[1:] and first.fields[1].startswith(("'", '"')):
        revision = _BUS_FIELDS.get(len(first.fields), 0)
    if revision not in _REVISIONS:
        cause = f"revision {revision} is not read" if revision else "the file states no revision"
        header.refuse(
            f"{cause}. Save the case as one of revisions {_REVISIONS[0]} to {_REVISIONS[-1]}"
        )
    return revision


def _order(revision: int) -> list[str]:
    order = [section for section in _SECTIONS if revision >= _SINCE.get(section, 0)]
    if revision <= 30:
        order.remove("switched shunt")
        order.insert(order.index("impedance correction"), "switched shunt")
    return order


def _next_section(end: Line, section: str | None, count: int, order: list[str]) -> str | None:
    def named(word: str) -> str | None:
        found = (s for s in order if re.search(rf"{word}\s+({_SECTIONS[s]})", end.comment, re.I))
        return next(found, None)

    ended = named("END OF") or section
    if count and ended != section:
        end.refuse(
            f"this ends the {ended} data, but in this revision the lines above it are {section} "
            "data. Check the revision in the first line, and that each section ends with a 0"
        )
    following = order[order.index(ended) + 1 :] if ended else []
    return named("BEGIN") or next(iter(following), None)


def _read_record(raw: Raw, section: str, first: Line, lines: Iterator[Line]) -> None:
    def more(kind: str = "") -> Line:
        line = next(lines, None) or first.refuse(f"the file ends within this {section}")
        return line.named(_names(kind, raw.revision))

    record = [first := first.named(_names(section, raw.revision))]
    record += map(more, _FURTHER_LINES.get(section, ()))
    if section == "transformer":
        record += map(more, ["impedances"] + ["winding"] * (3 if first.whole("K") else 2))
    elif section == "multi-terminal DC line":
        record += [more("terminal") for _ in range(first.whole("NCONV", None))]
        for _ in range(first.whole("NDCBS", None) + first.whole("NDCLN", None)):
            more()
    elif section == "impedance correction" and raw.revision >= 34:
        points = first.fields[1:]
        while len(points) == 3 * _POINTS_ON_A_LINE and any(map(_nonzero, points[-2:])):
            record.append(more())
            points = record[-1].fields
    elif section == "GNE device":
        fields, at = list(first.fields), 3 + first.whole("NTERM", 1)
        # Its three counts, then status, owner and metered end, then as many values as they count.
        needed = at + 6 + sum(int(first.parsed(n, "a count")) for n in fields[at : at + 3])
        while len(fields) < needed:
            fields += more().fields
        names = ("NAME", "_", "NTERM", *["I"] * (at - 3), "_", "_", "_", "STAT")
        record = [Line(first.file, first.number, fields, "", names)]
    elif section == "induction machine" and not first.fields[0].isdigit():
        return  # the rest of the machine above
    elif section == "substation":
        for kind in ("node", "switch", "attachment"):
            block = takewhile(lambda line: not line.ends_section, lines)
            raw.records[kind].append([first, *(x.named(_names(kind, raw.revision)) for x in block)])
    raw.records[section].append(record)


def _nonzero(field: str) -> bool:
    return bool(field.strip("+-0."))


@cache
def _names(kind: str, revision: int) -> tuple[str, ...]:
    layouts = [names for since, names in _FIELDS.get(kind, {}).items() if since <= revision]
    return tuple(layouts[-1].split()) if layouts else ()
