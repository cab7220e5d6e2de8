"""Works out one MATLAB expression, by recursive descent."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gridsleuth.formats.networks.matlab.statements import STRING
from gridsleuth.formats.networks.matlab.values import (
    CONSTANTS,
    Calculator,
    Matrix,
    Subscript,
    UnsupportedError,
    matrix,
    number,
    scalar,
)
from gridsleuth.model.errors import InputError

NAME = r"[A-Za-z]\w*"
_NUMBER = r"(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_TOKEN = re.compile(rf"([^\S\n]*+)({STRING}|{_NUMBER}|{NAME}|\.[*/^']|[=~!<>]=|&&|\|\||\S|\n)")
# From the loosest binding to the tightest; ranges lie between comparisons and sums.
_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")
_BINDING = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}


def known(value: Any) -> Any:
    """A variable that could not be worked out holds its error, which counts only once it is used."""
    if isinstance(value, InputError):
        raise value
    return value


class Expression:
    def __init__(self, text: str, variables: Mapping[str, Any], calculator: Calculator) -> None:
        self._tokens: list[tuple[str, str]] = [*_TOKEN.findall(text.rstrip()), ("", ""), ("", "")]
        self._variables, self._calculator = variables, calculator
        self._at = 0
        self._in_list = False  # directly inside [] or {}, where a space separates elements
        self._end: Callable[[], int] | None = None  # the value of `end` in the innermost subscript

    def value(self) -> Any:
        result = self._binary()
        self._expect("")
        return result

    def subscripts_of(self, target: Matrix) -> list[Subscript]:
        self._expect("(")
        subscripts = self._subscripts(target)
        self._expect("")
        return subscripts

    @property
    def _next(self) -> str:
        return self._tokens[self._at][1]

    def _take(self) -> str:
        token = self._next
        self._at += bool(token)
        return token

    def _expect(self, token: str) -> None:
        if (found := self._take()) != token:
            raise UnsupportedError(f"`{found}` is out of place" if found else "it ends too early")

    def _starts_element(self) -> bool:
        """In a list, `a -b` and `a (b)` are two elements, while `a - b` is one."""
        (space, token), (space_after, _) = self._tokens[self._at : self._at + 2]
        return self._in_list and bool(space) and (token == "(" or (token in ("+", "-") and not space_after))

    def _binary(self, loosest: int = 0) -> Any:
        left = self._unary(self._power)
        while (level := _BINDING.get(self._next, -1)) >= loosest and not self._starts_element():
            operator, right = self._take(), self._binary(level + 1)
            if operator != ":":
                left = self._calculator.combine(operator, left, right)
            elif self._next == ":":
                self._take()
                left = self._calculator.span(number(left), number(right), number(self._binary(level + 1)))
            else:
                left = self._calculator.span(number(left), 1, number(right))
        return left

    def _unary(self, operand: Callable[[], Any]) -> Any:
        if self._next not in ("+", "-", "~", "!"):
            return operand()
        operator = self._take()
        return self._calculator.combine(
            operator if operator in "+-" else "==", scalar(0), self._unary(operand)
        )

    def _power(self) -> Any:
        value = self._primary()
        while self._next in ("^", ".^", "'", ".'"):
            operator = self._take()
            if operator.endswith("^"):
                value = self._calculator.combine(operator, value, self._unary(self._primary))
            elif not isinstance(value, list):
                value = matrix(value).T
        return value

    def _primary(self) -> Any:
        token = self._take()
        if re.fullmatch(_NUMBER, token):
            return scalar(float(token.lower().replace("d", "e")))
        if len(token) > 1 and token[0] in "'\"":
            return token[1:-1].replace(token[0] * 2, token[0])
        if token == "(":
            outer, self._in_list = self._in_list, False
            value = self._binary()
            self._expect(")")
            self._in_list = outer
            return value
        if token == "[":
            return self._calculator.join(self._list("]"))
        if token == "{":
            return [item for row in self._list("}") for item in row]
        if token == "end" and self._end:
            return scalar(float(self._end()))
        if re.fullmatch(NAME, token):
            return self._reference(token)
        raise UnsupportedError(f"`{token}` is out of place" if token.strip() else "it ends too early")

    def _list(self, closer: str) -> list[list[Any]]:
        outer, self._in_list = self._in_list, True
        rows: list[list[Any]] = [[]]
        while self._next != closer:
            if self._next not in (",", ";", "\n"):
                rows[-1].append(self._binary())
                if not self._tokens[self._at][0] and self._next not in (",", ";", "\n"):
                    break
            elif self._take() != ",":
                rows.append([])
        self._expect(closer)
        self._in_list = outer
        return rows

    def _reference(self, name: str) -> Any:
        if name not in self._variables:
            if name in CONSTANTS:
                return scalar(CONSTANTS[name])
            arguments = self._arguments(None) if self._opens_arguments() else []
            return {} if name == "struct" and not arguments else self._calculator.call(name, arguments)
        value = known(self._variables[name])
        while self._next == ".":
            self._take()
            field = self._take()
            if not isinstance(value, dict) or field not in value:
                raise UnsupportedError(f"there is no field `{field}`")
            value = known(value[field])
        if self._opens_arguments():
            return self._calculator.select(matrix(value), self._subscripts(value))
        return value

    def _opens_arguments(self) -> bool:
        return self._next == "(" and not self._starts_element() and bool(self._take())

    def _subscripts(self, source: Matrix) -> list[Subscript]:
        return [None if item is None else matrix(item) for item in self._arguments(source)]

    def _arguments(self, source: Matrix | None) -> list[Any]:
        outer = self._in_list, self._end
        arguments: list[Any] = []
        self._in_list = False
        if source is not None:
            is_pair = self._has_second_argument()
            self._end = lambda: np.shape(source)[len(arguments)] if is_pair else source.size
        while self._next != ")":
            if arguments:
                self._expect(",")
            is_all = self._next == ":" and self._take()
            arguments.append(None if is_all else self._binary())
        self._take()
        self._in_list, self._end = outer
        return arguments

    def _has_second_argument(self) -> bool:
        depth = 0
        for at in range(self._at, len(self._tokens)):
            token = self._tokens[at][1]
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
            if depth < 0 or (depth == 0 and token == ","):
                break
        return depth == 0
