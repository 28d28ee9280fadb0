"""The figure that every plot is drawn on."""

from __future__ import annotations

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


class ShownOnce(Figure):
    """A notebook shows a cell's value and then pyplot's open figures. This is only one of them."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}
