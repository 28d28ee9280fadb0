"""The Python names of R's variables: dots become underscores, and clashes get one more."""

from __future__ import annotations

import builtins
import hashlib
import keyword
import re
import unicodedata
from collections.abc import Iterable

from spsur_py.rcompat.translate import snippets

_ALWAYS_TAKEN = {*keyword.kwlist, "np", "pd", "sp", "plt", "rng", "print", "Path", "FROM_R"}


class Names:
    """A name that the translation makes up holds a zero byte, so that it is none of the script's.

    Whether a variable may keep a name such as `stats` or `max` depends on whether the finished
    Python needs that name. Until then it carries a tag, which `settled` removes.
    """

    def __init__(self, known: Iterable[str], source: str) -> None:
        self._tag = "_" + hashlib.sha256(source.encode(errors="replace")).hexdigest()[:8]
        self._python: dict[str, str] = {}
        self._taken = {*_ALWAYS_TAKEN, "__debug__"}
        self._contested = {*snippets.names(), *snippets.IMPORTED, *dir(builtins)}
        # A name that is already good Python keeps it, so a.b gives way to a_b.
        for name in sorted(known, key=lambda word: not word.isidentifier() or word in self._taken):
            self.python(name)

    def python(self, name: str) -> str:
        if name not in self._python:
            text = unicodedata.normalize("NFKC", name.rstrip("\0"))
            text = "".join(c if f"a{c}".isidentifier() else "_" for c in text)
            text = re.sub("^__+", "_", text if text.isidentifier() else f"_{text}")
            while text in self._taken:
                text += "_"
            self._taken.add(text)
            self._python[name] = text + self._tag if text in self._contested else text
        return self._python[name]

    def settled(self, text: str, needed: set[str]) -> str:
        """With the final names, given those that the Python uses for itself."""

        def final(match: re.Match[str]) -> str:
            name = f"{match[1]}_" if match[1] in needed else match[1]
            while name != match[1] and name in self._taken:
                name += "_"
            return name

        return re.sub(rf"\b(\w+){self._tag}", final, text) if self._tag in text else text
