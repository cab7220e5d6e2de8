"""Follows the statements of a MATPOWER case file, and returns the case's fields."""

import re
from collections import Counter
from typing import Any

import numpy as np

from gridsleuth.formats.networks.matlab.expressions import NAME, Expression, known
from gridsleuth.formats.networks.matlab.statements import CONTINUATION, Statement, split_statements
from gridsleuth.formats.networks.matlab.values import (
    EMPTY,
    Calculator,
    Matrix,
    UnsupportedError,
    matrix,
    scalar,
)
from gridsleuth.model.errors import InputError


def _counted(names: str) -> dict[str, int]:
    return {name: column for column, name in enumerate(names.split(), 1)}


def _returned(columns: dict[str, int], *order: range) -> dict[str, int]:
    items = list(columns.items())
    return dict(items[at] for part in order for at in part)


_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
_BRANCH = """F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX
    PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX"""
_GEN = """GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX
    RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN"""
# MATPOWER's named columns, in the order in which each function returns them.
_INDEX_FUNCTIONS = {
    "idx_bus": _counted("PQ PV REF NONE") | _counted(_BUS),
    "idx_brch": _returned(_counted(_BRANCH), range(11), range(13, 19), range(11, 13), range(19, 21)),
    "idx_gen": _returned(_counted(_GEN), range(10), range(21, 25), range(10, 21)),
    "idx_cost": _counted("PW_LINEAR POLYNOMIAL") | _counted("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_ASSIGNMENT = re.compile(rf"({NAME}(?:\.{NAME})*+)\s*+([({{].*?[)}}])?\s*+=(?!=)\s*+(.*)", re.DOTALL)
_COLUMN_NAMES = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\))?")
_PLAIN_MATRIX = re.compile(r"\[([^\[\]{}'\"]*+)\]")
_PLAIN_NAMES = re.compile(r"\{(?:[\s;,]*+'[^'\n]*+'(?!'))*+[\s;,]*+\}")
_HARMLESS = {"disp", "fprintf", "printf", "warning", "clc", "format"}
_BLOCKS = {"if", "for", "while", "switch", "try", "parfor"}
_FAILURES = (UnsupportedError, ValueError, IndexError, OverflowError, RecursionError)


def read_fields(source: str) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The case's fields and the line of each matrix row. A field that failed holds its error."""
    script = _Script(Calculator(10_000_000 + 20 * len(source)))
    for statement in split_statements(source):
        if not script.follow(statement):
            break
    if script.blocks:
        raise InputError("an `if` has no `end`", "Add it, or copy the file again if it was cut short.")
    variables = script.variables
    if script.output not in variables:  # version 1 returns each matrix by itself
        return variables, script.places
    case = known(variables[script.output])
    prefix = f"{script.output}."
    places = {name.removeprefix(prefix): at for name, at in script.places.items() if name.startswith(prefix)}
    return case if isinstance(case, dict) else {}, places


class _Script:
    def __init__(self, calculator: Calculator) -> None:
        self.variables: dict[str, Any] = {}
        self.places: dict[str, list[str]] = {}
        self.output = "mpc"
        self.blocks: list[str] = []  # for each open block: "running", "waiting" for a true branch, or "done"
        self._calculator = calculator
        self._in_function = False

    def follow(self, statement: Statement) -> bool:
        """Apply one statement, and say whether the file goes on."""
        try:
            return self._follow(statement)
        except InputError:
            raise
        except _FAILURES as failure:
            raise statement.refusal(_reason(failure)) from None

    def _follow(self, statement: Statement) -> bool:
        text = statement.text
        word = re.split(r"\W", text[:64], maxsplit=1)[0]
        rest = text[len(word) :]
        running = not self.blocks or self.blocks[-1] == "running"
        if word in ("end", "endif", "endfunction"):
            return bool(self.blocks and self.blocks.pop())
        if word in ("else", "elseif") and self.blocks:
            if word == "else" and rest.strip():
                raise UnsupportedError("put what follows `else` on a line of its own")
            waiting = self.blocks[-1] == "waiting"
            self.blocks[-1] = self._branch(rest or "true") if waiting else "done"
        elif not running:
            self.blocks += ["done"] * (word in _BLOCKS)
        elif word == "if":
            self.blocks.append(self._branch(rest))
        elif word == "return" or (word == "function" and self._in_function):
            self.blocks.clear()
            return False
        elif word == "function":
            self._in_function = True
            if output := re.match(rf"\s*+\[?\s*+({NAME})\s*+\]?\s*+=", rest):
                self.output = output[1]
        elif text == "define_constants":
            for columns in _INDEX_FUNCTIONS.values():
                self.variables |= {name: scalar(float(column)) for name, column in columns.items()}
        elif (names := _COLUMN_NAMES.fullmatch(text)) and names[2] in _INDEX_FUNCTIONS:
            numbers = (scalar(float(column)) for column in _INDEX_FUNCTIONS[names[2]].values())
            self.variables.update(zip(names[1].replace(",", " ").split(), numbers, strict=False))
        elif assignment := _ASSIGNMENT.fullmatch(text):
            self._assign(statement, *assignment.groups())
        elif word not in _HARMLESS and not (word == "clear" and not self.variables):
            raise UnsupportedError("only assignments and `if` are supported")
        return True

    def _expression(self, text: str) -> Expression:
        return Expression(text, self.variables, self._calculator)

    def _branch(self, condition: str) -> str:
        value = matrix(self._expression(condition).value())
        return "running" if value.size and value.all() else "waiting"

    def _assign(self, statement: Statement, target: str, subscripts: str | None, text: str) -> None:
        *parents, name = target.split(".")
        holder = self.variables
        for parent in parents:
            inner = holder.get(parent, {})
            if isinstance(inner, InputError):
                return
            if not isinstance(inner, dict):
                raise UnsupportedError(f"`{parent}` is not a structure")
            self._calculator.spend(len(inner))
            holder[parent] = dict(inner)  # MATLAB copies on assignment
            holder = holder[parent]
        places = self.places.pop(target, [])
        try:
            if subscripts:
                old = matrix(known(holder.get(name, EMPTY)))
                block = self._expression(subscripts).subscripts_of(old)
                holder[name] = self._calculator.assign(old, block, matrix(self._expression(text).value()))
                self.places[target] = places if len(holder[name]) == len(old) else []
            elif plain := _PLAIN_MATRIX.fullmatch(text):
                holder[name], self.places[target] = self._rows(plain[1], statement.line, target)
            elif _PLAIN_NAMES.fullmatch(text):
                holder[name] = re.findall(r"'([^']*)'", text)
            else:
                holder[name] = self._expression(text).value()
        except InputError as error:
            holder[name] = error
        except _FAILURES as failure:
            holder[name] = statement.refusal(_reason(failure))

    def _rows(self, body: str, line: int, target: str) -> tuple[Matrix, list[str]]:
        """A matrix written out in full; rows of plain numbers skip the parser."""
        rows: list[list[float]] = []
        places: list[str] = []
        for text in body.split("\n"):
            for row in filter(str.strip, text.split(";")):
                try:
                    rows.append(list(map(float, row.replace(",", " ").split())))
                    places.append(f"line {line}")
                except ValueError:
                    try:
                        worked_out = self._expression(f"[{row}]").value()
                    except _FAILURES as failure:
                        raise Statement(row, line).refusal(_reason(failure)) from None
                    self._calculator.spend(10 * worked_out.size)
                    rows += worked_out.tolist()
                    places += [f"line {line}"] * len(worked_out)
            line += 1 + text.count(CONTINUATION)
        widths = Counter(map(len, rows))
        if len(widths) > 1:
            usual = widths.most_common(1)[0][0]
            odd = next(at for at, numbers in enumerate(rows) if len(numbers) != usual)
            cause = f"this row of `{target}` has {len(rows[odd])} values where others have {usual}"
            raise InputError(cause, "Give every row the same columns.", place=places[odd])
        return np.array(rows, dtype=float) if rows else EMPTY, places


def _reason(failure: Exception) -> str:
    if isinstance(failure, UnsupportedError | InputError):
        return str(getattr(failure, "cause", failure))
    return "it is nested too deeply" if isinstance(failure, RecursionError) else "its sizes do not agree"
