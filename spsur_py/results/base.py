"""What every result shares: R's `$`, and printing."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from spsur_py._printing import printable
from spsur_py.errors import listing, suggestion
from spsur_py.report import Summary
from spsur_py.storage import Stored


class Result(Stored, ABC):
    """`result["rest.se"]` and `result.rest_se` both give what R's `result$rest.se` gives."""

    @abstractmethod
    def keys(self) -> list[str]:
        """The fields' names, as R's names() lists them."""

    @abstractmethod
    def summary(self) -> Summary:
        """The printout."""

    def __getitem__(self, name: Any) -> Any:
        attribute = str(name).replace(".", "_")
        if isinstance(name, str) and not name.startswith("_"):
            for spelled in (attribute, attribute + "_"):  # lambda is lambda_
                if spelled in self.__dict__ or isinstance(
                    getattr(type(self), spelled, None), property
                ):
                    return getattr(self, spelled)
        raise KeyError(
            f"There is no field {name!r}.{suggestion(name, self.keys())} "
            f"The fields are {listing(self.keys(), 40)}."
        )

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __iter__(self) -> Any:
        return iter(self.keys())

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class WholeTable(pd.DataFrame):  # type: ignore[misc]
    """It prints every column, however narrow the terminal. What is made from it is a DataFrame."""

    def __repr__(self) -> str:
        return printable(self.to_string())

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)
