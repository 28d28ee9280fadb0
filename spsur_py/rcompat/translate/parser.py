"""R's grammar, by precedence climbing."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.errors import SpsurError
from spsur_py.rcompat.translate.tokens import Token, not_r, tokens
from spsur_py.rcompat.translate.tree import Node

MOST_NESTING = 50

_LEVELS = ["?", "=", "<- <<- :=", "-> ->>", "~", "| ||", "& &&", "!", "== != < > <= >=", "+ -"]
_LEVELS += ["* /", "%% |>", ":", "sign", "^ **"]
_LEVEL = {sign: level for level, signs in enumerate(_LEVELS, 1) for sign in signs.split()}
_PREFIX = {"-": _LEVEL["sign"], "+": _LEVEL["sign"], "!": _LEVEL["!"], "~": _LEVEL["|"], "?": 2}
_FROM_THE_RIGHT = ("=", "<-", "<<-", ":=", "^", "**")
_CONSTANTS = "TRUE FALSE NULL NA NA_real_ NA_integer_ NA_character_ NaN Inf"


def parse(source: str, first_line: int = 1) -> tuple[Node, list[Token]]:
    """The statements, as one block, and the comments."""
    every = tokens(source, first_line)
    parser = _Parser([token for token in every if token.kind != "comment"])
    block = Node("{", parts=parser.statements(""), end=len(source), line=first_line)
    return block, [token for token in every if token.kind == "comment"]


class _Parser:
    def __init__(self, stream: list[Token]) -> None:
        self._tokens, self._at, self._depth = stream, 0, 0
        self._brackets: list[str] = []

    def _peek(self, past_lines: bool = False) -> Token:
        if past_lines or self._brackets[-1:] == ["("]:
            while self._tokens[self._at].kind == "newline":
                self._at += 1
        return self._tokens[self._at]

    def _sees(self, *signs: str) -> bool:
        token = self._peek()
        return token.kind in ("sign", "end") and token.text in signs

    def _take(self, expected: str | None = None) -> Token:
        token = self._peek(True)
        if token.kind == "end" or expected not in (None, token.text):
            raise self._unexpected(token)
        self._at += 1
        return token

    def _unexpected(self, token: Token) -> SpsurError:
        if token.kind == "end":
            return not_r(token.line, "the code ends in the middle of an expression")
        return not_r(token.line, f"{token.text[:40]!r} is not expected there")

    def _node(
        self, kind: str, first: Token | Node, *parts: Node, labels: tuple[str, ...] = ()
    ) -> Node:
        last = self._at - 1
        while self._tokens[last].kind == "newline":
            last -= 1
        return Node(kind, "", parts, labels, first.start, self._tokens[last].end, first.line)

    def statements(self, closer: str) -> tuple[Node, ...]:
        nodes: list[Node] = []
        while True:
            self._peek(True)
            if self._sees(closer):
                return tuple(nodes)
            if self._sees(";"):
                self._take()
                continue
            nodes.append(self._expression())
            if self._peek().kind != "newline" and not self._sees(";", closer):
                raise self._unexpected(self._peek())

    def _expression(self, least: int = 1) -> Node:
        self._depth += 1
        if self._depth > MOST_NESTING:
            line = self._peek().line
            raise SpsurError(f"Line {line} is nested more than {MOST_NESTING} levels deep.")
        left = self._operand()
        while (token := self._peek()).kind == "sign":
            sign = token.text
            level = _LEVEL.get("%%" if sign.startswith("%") else sign, 0)
            if level < least or sign == "!":
                break
            self._take()
            right = self._expression(level + (sign not in _FROM_THE_RIGHT))
            if level == _LEVEL["=="] and _LEVEL.get(left.kind) == level:
                raise self._unexpected(token)
            left = self._joined(sign, left, right)
        self._depth -= 1
        return left

    def _joined(self, sign: str, left: Node, right: Node) -> Node:
        if sign in ("->", "->>"):
            return self._node("<-" if sign == "->" else "<<-", left, right, left)
        return self._node("^" if sign == "**" else sign, left, left, right)

    def _operand(self) -> Node:
        token = self._take()
        if token.kind == "sign" and token.text in _PREFIX:
            return self._node(token.text, token, self._expression(_PREFIX[token.text]))
        node = self._primary(token)
        while self._sees("(", "[", "[[", "$", "@", "::", ":::"):
            sign = self._take().text
            if sign in ("(", "[", "[["):
                labels, parts = self._arguments(sign)
                head = replace(node, kind="name") if (sign, node.kind) == ("(", "string") else node
                kind = "call" if sign == "(" else sign
                node = self._node(kind, node, head, *parts, labels=("", *labels))
                continue
            member = self._take()
            if member.kind not in ("word", "string", "quoted"):
                raise self._unexpected(member)
            node = self._node(sign[:2], node, node, self._leaf("string", member))
        return node

    def _leaf(self, kind: str, token: Token) -> Node:
        return Node(kind, token.text, start=token.start, end=token.end, line=token.line)

    def _primary(self, token: Token) -> Node:
        if token.kind in ("number", "string", "quoted"):
            return self._leaf("name" if token.kind == "quoted" else token.kind, token)
        if token.text == "(":
            self._at -= 1
            return self._node("(", token, self._condition())
        if token.text == "{":
            self._brackets.append("{")
            parts = self.statements("}")
            self._brackets.pop()
            self._take("}")
            return self._node("{", token, *parts)
        if token.text in ("if", "for", "while", "repeat", "function", "\\"):
            return self._construct(token)
        if token.kind != "word" or token.text in ("else", "in"):
            raise self._unexpected(token)
        if token.text in ("break", "next"):
            return self._node(token.text, token)
        return self._leaf("constant" if token.text in _CONSTANTS.split() else "name", token)

    def _condition(self) -> Node:
        self._take("(")
        return self._until_bracket()

    def _until_bracket(self) -> Node:
        self._brackets.append("(")
        inside = self._expression()
        self._take(")")
        self._brackets.pop()
        return inside

    def _construct(self, token: Token) -> Node:
        body_level = _LEVEL["="]
        if token.text in ("function", "\\"):
            self._take("(")
            labels, parts = self._arguments("(")
            names = [label or part.text for label, part in zip(labels, parts, strict=True)]
            defaults = [p if label else Node("empty") for label, p in zip(labels, parts, strict=True)]
            body = self._expression(body_level)
            return self._node("function", token, *defaults, body, labels=(*names, ""))
        heads = []
        if token.text == "for":
            self._take("(")
            heads.append(self._leaf("name", self._take()))
            self._take("in")
            heads.append(self._until_bracket())
        elif token.text != "repeat":
            heads.append(self._condition())
        heads.append(self._expression(body_level))
        if token.text == "if":
            before = self._at
            following = self._peek(past_lines=bool(self._brackets))
            if (following.kind, following.text) == ("word", "else"):
                self._take()
                heads.append(self._expression(body_level))
            else:
                self._at = before
        return self._node(token.text, token, *heads)

    def _arguments(self, opener: str) -> tuple[list[str], list[Node]]:
        closer = ")" if opener == "(" else "]"
        labels: list[str] = []
        parts: list[Node] = []
        self._brackets.append("(")
        while parts or opener != "(" or not self._sees(closer):
            label, before = "", self._at
            if self._peek().kind in ("word", "string", "quoted"):
                label = self._take().text
                if self._sees("="):
                    self._take()
                else:
                    label, self._at = "", before
            labels.append(label)
            parts.append(
                Node("empty") if self._sees(",", closer) else self._expression(_LEVEL["<-"])
            )
            if self._sees(closer):
                break
            self._take(",")
        for _ in opener:
            self._take(closer)
        self._brackets.pop()
        return labels, parts
