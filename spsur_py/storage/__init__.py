"""How results are pickled: as plain data with a format version, naming none of our classes.

A pickle holds one call, `spsur_py.storage.restore(version, plain)`. That name is permanent.
`schema` says what is stored. `format1` and `format2` each turn an old form into the next.
"""

from __future__ import annotations

from typing import Any

from spsur_py.errors import SpsurError

FORMAT = 3


class Stored:
    """Makes a class pickle in the plain form. It needs a kind in `storage.schema`."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return reduced(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only an old pickle that names the class comes this way."""
        from spsur_py.storage.format1 import fill

        fill(self, state)


def reduced(result: Any) -> tuple[Any, ...]:
    """What pickle stores for a result."""
    from spsur_py.storage.plain_form import to_plain

    return restore, (FORMAT, to_plain(result))


def restore(version: int, plain: Any) -> Any:
    """The result that `reduced` stored."""
    from spsur_py.storage.format2 import upgraded
    from spsur_py.storage.plain_form import from_plain

    if version > FORMAT:
        raise SpsurError(
            f"This result was saved by a newer spsur_py, in format {version}; this one reads up "
            f"to format {FORMAT}. Upgrade to open it."
        )
    return from_plain(upgraded(plain) if version == 2 else plain)
