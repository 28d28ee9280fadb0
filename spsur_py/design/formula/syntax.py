"""R's formula language: its syntax, the arguments of calls, and the algebra of terms."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any, Literal, TypeVar

from spsur_py.errors import FormulaError, counted, warn

# --------------------------------------------------------------------------------------------------
# Read R's formula syntax into a tree. Nothing here runs any code.

MOST_CHARACTERS = 100_000
MOST_NESTING = 40

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    | (?P<name>(?:[^\W\d]|\.)[\w.]*(?:::[^\W\d][\w.]*)?)
    | `(?P<quoted>(?:[^`\\]|\\.)+)`
    | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<operator>%%|%/%|%in%|\*\*|<=|>=|==|!=|&&|\|\||[-+*/^:~|&!<>(),=$\[\]])
    )""",
    re.VERBOSE | re.DOTALL,
)
_SYNONYMS = {"**": "^", "&&": "&", "||": "|"}
# R's precedence, loosest first. "!" sits at 4 and the signs at 10.
_PRECEDENCE = {
    **dict.fromkeys(["|"], 2),
    **dict.fromkeys(["&"], 3),
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 5),
    **dict.fromkeys(["+", "-"], 6),
    **dict.fromkeys(["*", "/"], 7),
    **dict.fromkeys(["%%", "%/%", "%in%"], 8),
    ":": 9,
    "^": 11,
}
_UNSPACED = {"/", "^", ":", "%%", "%/%"}
_CONSTANTS = {"TRUE", "FALSE", "NA", "Inf", "NULL"}

Kind = Literal["number", "text", "name", "constant", "group", "unary", "chain", "call", "part"]


@dataclass(frozen=True)
class Node:
    """One piece of a formula.

    A chain is a run of operators of one precedence, such as a + b - c. It is kept flat, so a
    formula with a thousand terms is not a thousand levels deep. A part is one column of a
    table or matrix, as in d$x, d[["x"]] or X[, 2]: its children are the table and the column.
    """

    kind: Kind
    value: str = ""
    children: tuple[Node, ...] = ()
    labels: tuple[str, ...] = ()  # a chain's operators, or a call's argument names

    def is_chain(self, *operators: str) -> bool:
        return self.kind == "chain" and self.labels[0] in operators

    def walk(self) -> list[Node]:
        """This node and all below it. A part counts as one variable."""
        children = () if self.kind == "part" else self.children
        return [self, *(node for child in children for node in child.walk())]

    @property
    def function(self) -> str:
        """The function that a call names, without its package."""
        return self.value.rpartition("::")[2] if self.kind == "call" else ""

    @cached_property
    def text(self) -> str:
        """As R prints it, which is how R names the column."""
        parts = [child.text for child in self.children]
        if self.kind == "name":
            return quote_name(self.value)
        if self.kind == "text":
            return '"' + self.value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        if self.kind == "number":
            return format_number(float(self.value.rstrip("L")))
        if self.kind == "group":
            return f"({parts[0]})"
        if self.kind == "part":
            return {"$": "{}${}", "[[": "{}[[{}]]", "[": "{}[, {}]"}[self.value].format(*parts)
        if self.kind == "call":
            pairs = zip(self.labels, parts, strict=True)
            arguments = [f"{label} = {part}" if label else part for label, part in pairs]
            return f"{self.value}({', '.join(arguments)})"
        if self.kind == "chain":
            spaced = [sign if sign in _UNSPACED else f" {sign} " for sign in self.labels]
            return parts[0] + "".join(s + part for s, part in zip(spaced, parts[1:], strict=True))
        return self.value + "".join(parts)


@dataclass(frozen=True)
class ParsedFormula:
    """The parts between the bars, on each side of the tilde."""

    left: tuple[Node, ...]
    right: tuple[Node, ...]

    @property
    def text(self) -> str:
        sides = (" | ".join(part.text for part in side) for side in (self.left, self.right))
        return " ~ ".join(sides).strip()


def quote_name(name: str) -> str:
    """A column's name as a formula must spell it."""
    if re.fullmatch(r"(?:[^\W\d_]|\.(?!\d))[\w.]*", name) and name not in _CONSTANTS:
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def format_number(number: float, digits: int = 15) -> str:
    """R's spelling: the shorter of fixed and scientific notation, so 100000 is 1e+05."""
    if number in (float("inf"), float("-inf")):
        return "Inf" if number > 0 else "-Inf"
    mantissa, exponent = f"{number + 0.0:.{digits - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa
    decimals = max(0, len(mantissa.partition(".")[2]) - int(exponent))
    fixed, scientific = f"{number + 0.0:.{decimals}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific


def parse_formula(formula: object) -> ParsedFormula:
    """Parse text such as 'y1 | y2 ~ x1 | x2'. The left side may be empty."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"A formula is text, such as 'y1 | y2 ~ x1 | x2', not {type(formula).__name__}."
        )
    if len(formula) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {MOST_CHARACTERS:,}."
        )
    return _parse(formula)


@lru_cache(maxsize=128)
def _parse(formula: str) -> ParsedFormula:
    parser = _Parser(formula)
    left = () if parser.peek() == "~" else _parts(parser.expression())
    if parser.peek() != "~":
        raise parser.error("a '~' between the responses and the regressors")
    parser.take()
    right = _parts(parser.expression())
    if parser.peek() != "end":
        raise parser.error("an operator such as '+', or the end of the formula")
    return ParsedFormula(left, right)


def _parts(side: Node) -> tuple[Node, ...]:
    return side.children if side.is_chain("|") else (side,)


def _unescape(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text, flags=re.DOTALL)


class _Parser:
    """Precedence climbing over (kind, text, position) tokens."""

    def __init__(self, formula: str) -> None:
        self._formula = formula.rstrip()
        self._tokens: list[tuple[str, str, int]] = []
        self._next = self._depth = position = 0
        while position < len(self._formula):
            match = _TOKEN.match(self._formula, position)
            if match is None or match.lastgroup is None:
                self._refuse(position)
                break
            kind, text = match.lastgroup, match[match.lastgroup]
            kind = _SYNONYMS.get(text, text) if kind == "operator" else kind
            self._tokens.append((kind, text, match.start(match.lastgroup)))
            position = match.end()
        self._tokens.append(("end", "", position))

    def _refuse(self, position: int) -> None:
        rest = self._formula[position:].lstrip()
        if rest[0] in "`'\"":
            raise FormulaError(f"The quote {rest[0]} in the formula is never closed: {rest[:30]}")
        raise FormulaError(
            f"The formula cannot hold {rest[0]!r} (at {rest[:30]!r}). It holds columns, numbers "
            "and listed functions; put an unusual column name in `backticks`."
        )

    def peek(self, ahead: int = 0) -> str:
        return self._tokens[min(self._next + ahead, len(self._tokens) - 1)][0]

    def take(self) -> str:
        self._next += 1
        return self._tokens[self._next - 1][1]

    def error(self, expected: str) -> FormulaError:
        kind, text, position = self._tokens[self._next]
        found = "its end" if kind == "end" else repr(text[:30])
        before = self._formula[max(0, position - 30) : position].strip()
        place = f"After {before!r}" if before else "At its start"
        return FormulaError(f"{place} the formula needs {expected}, but has {found}.")

    def expression(self, loosest: int = 0) -> Node:
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise FormulaError(f"The formula is nested more than {MOST_NESTING} levels deep.")
        node = self._operand()
        while (level := _PRECEDENCE.get(self.peek(), -1)) >= loosest:
            operands, operators = [node], []
            while _PRECEDENCE.get(self.peek()) == level:
                operators.append(self.peek())
                self.take()
                # Powers alone group to the right.
                operands.append(self.expression(level if operators[0] == "^" else level + 1))
            node = Node("chain", "", tuple(operands), tuple(operators))
        self._depth -= 1
        return node

    def _operand(self) -> Node:
        kind = self.peek()
        if kind in ("-", "+", "!"):
            return Node("unary", self.take(), (self.expression(4 if kind == "!" else 10),))
        if kind == "(":
            self.take()
            inner = self.expression()
            self._close()
            return Node("group", "", (inner,))
        if kind == "number":
            return Node("number", self.take())
        if kind == "text":
            return Node("text", _unescape(self.take()[1:-1]))
        if kind == "quoted":
            return self._parts_of(Node("name", _unescape(self.take())))
        if kind != "name":
            raise self.error("a column, a number or a function")
        name = self.take()
        if self.peek() == "(":
            return self._call(name)
        return Node("constant", name) if name in _CONSTANTS else self._parts_of(Node("name", name))

    def _parts_of(self, table: Node) -> Node:
        """A name, or one column of the table that it names."""
        if self.peek() not in ("$", "["):
            return table
        sign = self.take()
        if sign == "$":
            if self.peek() not in ("name", "quoted"):
                raise self.error("a column's name")
            return Node("part", sign, (table, Node("name", _unescape(self.take()))))
        wanted = 'a whole column, as in X[, 2] or d[["x"]]'
        if self.peek() not in ("[", ",") or self.peek(1) not in ("number", "text"):
            raise self.error(wanted)
        sign += self.take().strip(",")
        column = self._operand()
        for _ in sign:
            if self.peek() != "]":
                raise self.error(wanted)
            self.take()
        return Node("part", sign, (table, column))

    def _call(self, function: str) -> Node:
        self.take()
        arguments: list[Node] = []
        labels: list[str] = []
        while self.peek() != ")":
            if arguments:
                if self.peek() != ",":
                    raise self.error("a ',' or a closing ')'")
                self.take()
            labels.append("")
            if self.peek() == "name" and self.peek(1) == "=":
                labels[-1] = self.take()
                self.take()
            arguments.append(self.expression())
        self._close()
        return Node("call", function, tuple(arguments), tuple(labels))

    def _close(self) -> None:
        if self.peek() != ")":
            raise self.error("a closing ')'")
        self.take()


# --------------------------------------------------------------------------------------------------
# Match a call's arguments to a function's, by R's rules.

Argument = TypeVar("Argument")
_Parameter = inspect.Parameter


@cache
def _parameters(function: Callable[..., Any]) -> dict[str, _Parameter]:
    return dict(inspect.signature(function).parameters)


def learns(function: Callable[..., Any]) -> bool:
    return "state" in _parameters(function)


def default_of(function: Callable[..., Any], name: str) -> Any:
    return _parameters(function)[name].default


def matched(
    function: Callable[..., Any], labels: Sequence[str], arguments: Sequence[Argument]
) -> tuple[dict[str, Argument], list[Argument]]:
    """The arguments by name, and the rest. Names go first, even if cut short; then positions."""
    parameters = [
        parameter for parameter in _parameters(function).values() if parameter.name != "state"
    ]
    names = [
        parameter.name for parameter in parameters if parameter.kind != _Parameter.VAR_POSITIONAL
    ]
    named: dict[str, Argument] = {}
    rest = []
    for label, argument in zip(labels, arguments, strict=True):
        if not label:
            rest.append(argument)
            continue
        spelt = label.replace(".", "_").lower()
        matches = [spelt] if spelt in names else [name for name in names if name.startswith(spelt)]
        if len(matches) != 1 or matches[0] in named:
            cause = "is given twice" if len(matches) == 1 else "is not one that it takes here"
            raise FormulaError(f"Its arguments do not fit: {label} {cause}.")
        named[matches[0]] = argument
    for parameter in parameters:
        if parameter.kind == _Parameter.POSITIONAL_OR_KEYWORD and parameter.name not in named:
            if rest:
                named[parameter.name] = rest.pop(0)
            elif parameter.default is _Parameter.empty:
                raise FormulaError(f"Its arguments do not fit: {parameter.name} is missing.")
    if rest and len(names) == len(parameters):
        raise FormulaError("Its arguments do not fit: there are too many.")
    return named, rest


# --------------------------------------------------------------------------------------------------
# R's algebra of model terms: a*b, a/b, (a + b)^2, -1 and the dot.

MOST_TERMS = 5_000
_Term = frozenset[int]


@dataclass(frozen=True)
class Terms:
    """One equation's right side. A term lists its variables by position."""

    variables: tuple[Node, ...]
    terms: tuple[tuple[int, ...], ...]
    intercept: bool

    @property
    def used(self) -> list[int]:
        """The variables that are in a term, and were not just taken out."""
        return sorted({variable for term in self.terms for variable in term})

    def key(self, term: tuple[int, ...]) -> frozenset[str]:
        """What identifies a term across formulas, in whichever order it was written."""
        return frozenset(self.variables[variable].text for variable in term)


def expand_terms(side: Node, dot: Sequence[str] | None = None) -> Terms:
    """The terms in R's order: main effects, then pairs, and so on. `.` stands for `dot`."""
    expander = _Expander(dot)
    terms = sorted(expander.expand(side, adding=True), key=len)
    ordered = tuple(tuple(sorted(term)) for term in terms)
    return Terms(tuple(expander.variables), ordered, expander.intercept)


def _distinct(terms: Iterable[_Term]) -> list[_Term]:
    kept: dict[_Term, None] = {}
    for count, term in enumerate(terms):
        kept[term] = None
        if len(kept) > MOST_TERMS or count > 100 * MOST_TERMS:
            raise FormulaError(f"The formula expands to more than {MOST_TERMS:,} terms.")
    return list(kept)


def _cross(left: list[_Term], right: list[_Term]) -> list[_Term]:
    return _distinct(a | b for a in left for b in right)


def _warn_of_lost_power(node: Node) -> None:
    warn(
        f"{node.text} gives no power: as in R, a term crossed with itself is just that term. For "
        f"the power write I({node.text.replace(':', ' * ')})."
    )


class _Expander:
    def __init__(self, dot: Sequence[str] | None) -> None:
        self._dot = dot
        self._positions: dict[str, int] = {}
        self.variables: list[Node] = []
        self.intercept = True

    def expand(self, node: Node, adding: bool) -> list[_Term]:
        if node.kind == "group":
            return self.expand(node.children[0], adding)
        if node.kind == "number" and node.text in ("0", "1", "0L", "1L"):
            self.intercept = node.text.startswith("1") == adding
            return []
        if node.kind == "unary" and node.value != "!":
            terms = self.expand(node.children[0], adding == (node.value == "+"))
            return terms if node.value == "+" else []
        if node.is_chain("+", "-"):
            return self._sum(node, adding)
        if node.is_chain("^"):
            return self._power(node, adding)
        if node.is_chain("*", "/", ":") or set(node.labels) == {"%in%"}:
            return self._product(node, adding)
        if node.is_chain("|"):
            raise FormulaError(
                f"A '|' in brackets does not separate equations: ({node.text}). Remove the "
                "brackets, or for a logical 'or' write I(a | b)."
            )
        if node.kind in ("number", "text", "constant"):
            raise FormulaError(
                f"{node.text} is not a column. For arithmetic use I(), as in I(x/100); put an "
                "unusual column name in `backticks`."
            )
        if node == Node("name", ".") and self._dot is not None:
            return [self._variable(Node("name", name)) for name in self._dot]
        return [self._variable(node)]

    def _variable(self, node: Node) -> _Term:
        if node.text not in self._positions:
            self._positions[node.text] = len(self.variables)
            self.variables.append(node)
        return frozenset([self._positions[node.text]])

    def _sum(self, node: Node, adding: bool) -> list[_Term]:
        kept: dict[_Term, None] = {}
        for sign, operand in zip(("+", *node.labels), node.children, strict=True):
            for term in self.expand(operand, adding == (sign == "+")):
                if sign == "+":
                    kept[term] = None
                else:
                    kept.pop(term, None)
        return _distinct(kept)

    def _product(self, node: Node, adding: bool) -> list[_Term]:
        left = self.expand(node.children[0], adding)
        for sign, operand in zip(node.labels, node.children[1:], strict=True):
            if sign != ":" and (operand.kind == "number" or not left):
                raise FormulaError(f"For arithmetic use I(): write I({node.text}).")
            right = self.expand(operand, adding)
            if sign in "*:" and len(left) == 1 and left == right:
                _warn_of_lost_power(node)
            if sign == ":":
                left = _cross(left, right)
            elif sign == "*":
                left = _distinct([*left, *right, *_cross(left, right)])
            elif sign == "/":
                left = _distinct([*left, *_cross([frozenset().union(*left)], right)])
            else:
                left = _cross(left, [frozenset().union(*right)])
        return left

    def _power(self, node: Node, adding: bool) -> list[_Term]:
        base, exponent = node.children
        power = float(exponent.value.rstrip("L")) if exponent.kind == "number" else 0.0
        if power < 1 or not power.is_integer():
            raise FormulaError(f"For a power use I(): write I({node.text}).")
        terms = crossed = self.expand(base, adding)
        if len(terms) == 1 and power > 1:
            _warn_of_lost_power(node)
        for _ in range(min(int(power), len(terms) + 1) - 1):
            crossed = _cross(terms, crossed)
        return crossed


# --------------------------------------------------------------------------------------------------
# R's update() for formulas: a dot stands for what was there before.

_DOT = Node("name", ".")


def revised_formula(old: str, fitted: Sequence[Terms], change: str) -> str:
    """`change` with its dots filled in. `fitted` holds the terms of each of `old`'s equations."""
    before, wanted = parse_formula(old), parse_formula(change)
    count = len(before.left)
    sides = [parse_formula(f"~ {_spelled(terms)}").right[0] for terms in fitted[:count]]
    left = wanted.left or (_DOT,)
    if len(left) == 1 and _DOT in left[0].walk():
        left *= count
    right = wanted.right * len(left) if len(wanted.right) == 1 else wanted.right
    if len(right) != len(left):
        raise FormulaError(
            f"The new formula has {counted(len(left), 'response')} but "
            f"{counted(len(right), 'right side')}. Give one for each, with '.' for one that stays "
            "as it is, or a single one for all."
        )
    if len(before.right) == 1 and all(side == sides[0] for side in sides):
        sides = sides[:1] * len(left)  # one right side serves further responses too
    responses = [_filled(node, before.left, g).text for g, node in enumerate(left)]
    parts = [_spelled(expand_terms(_filled(node, sides, g))) for g, node in enumerate(right)]
    return f"{' | '.join(responses)} ~ {' | '.join(parts[:1] if len(set(parts)) == 1 else parts)}"


def _filled(node: Node, old: Sequence[Node], equation: int, nested: bool = False) -> Node:
    if node != _DOT:
        inside = node.kind in ("chain", "unary")
        return replace(
            node, children=tuple(_filled(c, old, equation, inside) for c in node.children)
        )
    if equation >= len(old):
        raise FormulaError(
            f"The fit has no equation {equation + 1} for a '.' to repeat. Write that one in full."
        )
    return _bracketed(old[equation]) if nested else old[equation]


def _bracketed(node: Node) -> Node:
    return Node("group", "", (node,)) if node.kind in ("chain", "unary") else node


def _spelled(terms: Terms) -> str:
    names = [":".join(_bracketed(terms.variables[v]).text for v in term) for term in terms.terms]
    return " + ".join(names or ["1"]) + ("" if terms.intercept else " - 1")
