"""The child process that holds one R. It answers each line of JSON with a line of JSON.

It runs as a script and imports nothing of ours, so a crash in R cannot take the caller with it.
"""

import json
import os
import sys
from typing import Any


def _to_python(value: Any, r: Any) -> Any:
    if value.typeof == r.RTYPES.NILSXP:
        return None
    if value.typeof == r.RTYPES.VECSXP:
        kind, items = "list", [_to_python(item, r) for item in value]
    elif value.typeof == r.RTYPES.REALSXP:
        kind, items = "number", value.memoryview().tolist() if len(value) else []
    else:
        kind, items = "other", list(value)
    names = r.baseenv["names"](value)
    named = names.typeof != r.RTYPES.NILSXP
    return {"kind": kind, "names": list(names) if named else None, "values": items}


def main() -> None:
    """Serve until the caller closes the pipe."""
    answers = os.fdopen(os.dup(1), "w", encoding="ascii")
    os.dup2(2, 1)  # Whatever R prints must stay out of the answers.
    from rpy2 import rinterface as r

    r.initr()
    for line in sys.stdin:
        try:
            answer = {"value": _to_python(r.evalr(json.loads(line), envir=r.globalenv), r)}
        except r.embedded.RRuntimeError as error:
            answer = {"error": str(error).strip()}
        answers.write(json.dumps(answer) + "\n")
        answers.flush()


if __name__ == "__main__":
    main()
