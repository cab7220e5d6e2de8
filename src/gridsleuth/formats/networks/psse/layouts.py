"""The order of sections and fields in each revision of RAW. `_` is a field that is not used."""

from functools import cache

_SECTIONS = {
    23: "bus generator acline xfadjust area twotermdc swshunt impcor ntermdc msline zone iatrans owner facts",
    24: """bus load generator acline xfadjust area twotermdc swshunt impcor ntermdc msline zone iatrans owner
        facts""",
    29: """bus load generator acline transformer area twotermdc vscdc swshunt impcor ntermdc msline zone
        iatrans owner facts""",
    31: """bus load fixshunt generator acline transformer area twotermdc vscdc impcor ntermdc msline zone
        iatrans owner facts swshunt gne indmach sub""",
}
# Sections that a revision added, and before which. Not every writer of that revision has them.
ADDED_SECTIONS = {"sysswd": (34, "transformer"), "droop": (36, "generator"), "ratingset": (36, "acline")}

_DUMMY_BUSES = " ".join(f"dum{count}" for count in range(1, 10))

# For each line of data, its fields by the first revision that has them so. `_*3` skips three.
_LAYOUTS = {
    "header": {23: "ic sbase rev"},
    "bus": {
        23: "ibus ide pl ql gl bl area vm va name baskv",
        24: "ibus name baskv ide gl bl area _ vm va",
        31: "ibus name baskv ide area _ _ vm va",
    },
    "load": {
        23: "ibus loadid stat _ _ pl ql ip iq yp yq",
        34: "ibus loadid stat _ _ pl ql ip iq yp yq _*3 dgenp dgenq dgenm",
    },
    "fixshunt": {23: "ibus shntid stat gl bl"},
    "generator": {
        23: "ibus machid pg qg qt qb vs ireg mbase _ zx _ xt _ stat _ pt _ _*8 wmod wpf",
        35: "ibus machid pg qg qt qb vs ireg _ mbase _ zx _ xt _ stat _ pt _ _*9 wmod wpf",
    },
    "acline": {
        23: "ibus jbus ckt rpu xpu bpu rate1 _ _ windv1 ang1 gi bi gj bj stat",
        29: "ibus jbus ckt rpu xpu bpu rate1 _ _ gi bi gj bj stat",
        34: "ibus jbus ckt rpu xpu bpu name rate1 _*11 gi bi gj bj stat",
    },
    "sysswd": {23: "ibus jbus ckt xpu rate1 _*11 stat _*3 name", 36: "ibus jbus ckt xpu _ stat _*3 name"},
    "xfadjust": {23: "ibus jbus ckt _*6 tab1"},
    "transformer": {23: "ibus jbus kbus ckt cw cz cm mag1 mag2 _ name stat _*9 zcod"},
    "impedances": {23: "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1"},
    "winding": {
        23: "windv# nomv# ang# wdg#rate1 _ _ cod# _*6 tab#",
        34: "windv# nomv# ang# wdg#rate1 _*11 cod# _*6 tab#",
        35: "windv# nomv# ang# wdg#rate1 _*11 cod# _*7 tab#",
    },
    "twotermdc": {23: "name mdc rdc setvl vschd _ rcomp"},
    "bridge": {23: "ip# nb# anmx# anmn# rc# xc# ebas# tr# tap#"},
    "vscdc": {23: "name mdc rdc"},
    "converter": {23: "ibus# type# mode# dcset# acset# aloss# bloss# minloss# _*3 maxq# minq# vsreg#"},
    "ntermdc": {23: "name nconv ndcbs ndcln mdc vconv _ vconvn"},
    "ntermdcconv": {23: "ib nbrdg angmx angmn rc xc ebas tr tap _*3 setvl _ _ cnvcod"},
    "msline": {23: f"ibus jbus mslid {_DUMMY_BUSES}", 31: f"ibus jbus mslid _ {_DUMMY_BUSES}"},
    "facts": {
        23: "name ibus jbus mode pdes qdes vset shmx _*5 linx _ set1 set2",
        30: "name ibus jbus mode pdes qdes vset shmx _*5 linx _ _ set1 set2",
        31: "name ibus jbus mode pdes qdes vset shmx _*5 linx _ _ set1 set2 _ fcreg",
    },
    "swshunt": {
        23: "ibus modsw _*3 binit",
        29: "ibus modsw _*3 rmidnt binit",
        30: "ibus modsw _*4 rmidnt binit",
        32: "ibus modsw _ stat _*4 rmidnt binit",
        35: "ibus shntid modsw _ stat _*5 rmidnt binit",
    },
    "indmach": {23: "ibus imid stat _*10 pset"},
    "sub": {23: "isub name lati long"},
    "subnode": {23: "inode name ibus stat vm va"},
    "subswd": {23: "inode jnode swdid name type stat"},
    "subterm": {23: "ibus inode type"},
}

# From revision 36, the `@!` line above these sections says where each field is. It spells some otherwise.
_ID_FIELDS = {
    "load": "loadid",
    "fixshunt": "shntid",
    "generator": "machid",
    "acline": "ckt",
    "sysswd": "ckt",
    "swshunt": "shntid",
}
_SPELLINGS = {"i": "ibus", "j": "jbus", "r": "rpu", "x": "xpu", "b": "bpu", "st": "stat", "status": "stat"}
_SPELLINGS |= {"dgenf": "dgenm", "bypass": "bp"}

# What each table is called in messages, and how writers announce it in the comment before it.
SECTION_NAMES = {
    "fixshunt": "fixed shunt",
    "droop": "voltage droop control",
    "ratingset": "switching device rating set",
    "acline": "branch",
    "xfadjust": "transformer adjustment",
    "sysswd": "system switching device",
    "twotermdc": "two-terminal DC",
    "vscdc": "VSC",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC",
    "msline": "multi-section line",
    "iatrans": "inter-area transfer",
    "facts": "FACTS",
    "swshunt": "switched shunt",
    "gne": "GNE",
    "indmach": "induction machine",
    "sub": "substation",
}


def _as_of(revision: int, history: dict[int, str]) -> list[str]:
    return history[max(first for first in history if first <= revision)].split()


def sections(revision: int) -> list[str]:
    order = _as_of(revision, _SECTIONS)
    for section, (first, following) in ADDED_SECTIONS.items():
        if revision >= first:
            order.insert(order.index(following), section)
    return order


@cache
def layout(line: str, revision: int, suffix: str = "") -> tuple[str, ...]:
    names: list[str] = []
    for word in _as_of(revision, _LAYOUTS.get(line, {23: "name"})):
        name, _, times = word.partition("*")
        names += [name.replace("#", suffix)] * int(times or 1)
    return tuple(names)


def layout_of_heading(section: str, heading: str) -> tuple[str, ...]:
    """The fields that a section's `@!` line names; none if it is some other comment."""
    if section not in _ID_FIELDS:
        return ()
    spellings = _SPELLINGS | {"id": _ID_FIELDS[section]}
    words = ("".join(filter(str.isalnum, word)).lower() for word in heading.split(","))
    names = tuple(spellings.get(word, word) for word in words)
    return names if names[0] == "ibus" and "stat" in names else ()
