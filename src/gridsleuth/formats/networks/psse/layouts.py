"""The order of sections and fields in each revision of RAW. `_` is a field that is not used."""

from functools import cache

_SECTIONS_30 = """bus load generator acline transformer area twotermdc vscdc swshunt impcor ntermdc msline
    zone iatrans owner facts"""
_SECTIONS_31 = """bus load fixshunt generator acline transformer area twotermdc vscdc impcor ntermdc msline
    zone iatrans owner facts swshunt gne indmach sub"""

_DUMMY_BUSES = " ".join(f"dum{count}" for count in range(1, 10))

# For each line of data, its fields by the first revision that has them so. `_*3` skips three.
_LAYOUTS = {
    "header": {30: "ic sbase rev"},
    "bus": {30: "ibus name baskv ide gl bl area _ vm va", 31: "ibus name baskv ide area _ _ vm va"},
    "load": {
        30: "ibus loadid stat _ _ pl ql ip iq yp yq",
        34: "ibus loadid stat _ _ pl ql ip iq yp yq _*3 dgenp dgenq dgenm",
    },
    "fixshunt": {30: "ibus shntid stat gl bl"},
    "generator": {
        30: "ibus machid pg qg qt qb vs ireg mbase _ zx _ xt _ stat _ pt _ _*8 wmod wpf",
        35: "ibus machid pg qg qt qb vs ireg _ mbase _ zx _ xt _ stat _ pt _ _*9 wmod wpf",
    },
    "acline": {
        30: "ibus jbus ckt rpu xpu bpu rate1 _ _ gi bi gj bj stat",
        34: "ibus jbus ckt rpu xpu bpu name rate1 _*11 gi bi gj bj stat",
    },
    "sysswd": {30: "ibus jbus ckt xpu rate1 _*11 stat _*3 name"},
    "transformer": {30: "ibus jbus kbus ckt cw cz cm mag1 mag2 _ name stat _*9 zcod"},
    "impedances": {30: "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1"},
    "winding": {
        30: "windv# nomv# ang# wdg#rate1 _ _ cod# _*6 tab#",
        34: "windv# nomv# ang# wdg#rate1 _*11 cod# _*6 tab#",
        35: "windv# nomv# ang# wdg#rate1 _*11 cod# _*7 tab#",
    },
    "twotermdc": {30: "name mdc rdc setvl vschd _ rcomp"},
    "bridge": {30: "ip# nb# anmx# anmn# rc# xc# ebas# tr# tap#"},
    "vscdc": {30: "name mdc rdc"},
    "converter": {30: "ibus# type# mode# dcset# acset# aloss# bloss# minloss# _*3 maxq# minq# vsreg#"},
    "ntermdc": {30: "name nconv ndcbs ndcln mdc vconv _ vconvn"},
    "ntermdcconv": {30: "ib nbrdg angmx angmn rc xc ebas tr tap _*3 setvl _ _ cnvcod"},
    "msline": {30: f"ibus jbus mslid {_DUMMY_BUSES}", 31: f"ibus jbus mslid _ {_DUMMY_BUSES}"},
    "facts": {
        30: "name ibus jbus mode pdes qdes vset shmx _*5 linx _ _ set1 set2",
        31: "name ibus jbus mode pdes qdes vset shmx _*5 linx _ _ set1 set2 _ fcreg",
    },
    "swshunt": {
        30: "ibus modsw _*4 rmidnt binit",
        32: "ibus modsw _ stat _*4 rmidnt binit",
        35: "ibus shntid modsw _ stat _*5 rmidnt binit",
    },
    "indmach": {30: "ibus imid stat _*10 pset"},
    "sub": {30: "isub name lati long"},
    "subnode": {30: "inode name ibus stat vm va"},
    "subswd": {30: "inode jnode swdid name type stat"},
    "subterm": {30: "ibus inode type"},
}

# What each table is called in messages, and how writers announce it in the comment before it.
SECTION_NAMES = {
    "fixshunt": "fixed shunt",
    "acline": "branch",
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


def sections(revision: int) -> list[str]:
    order = (_SECTIONS_30 if revision == 30 else _SECTIONS_31).split()
    if revision >= 34:
        order.insert(order.index("transformer"), "sysswd")
    return order


@cache
def layout(line: str, revision: int, suffix: str = "") -> tuple[str, ...]:
    layouts = _LAYOUTS.get(line, {30: "name"})
    names: list[str] = []
    for word in layouts[max(first for first in layouts if first <= revision)].split():
        name, _, times = word.partition("*")
        names += [name.replace("#", suffix)] * int(times or 1)
    return tuple(names)
