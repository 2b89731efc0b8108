"""What each base model adds to a margin."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Explanation:
    """`margin == contributions.sum(-1) + offset`, with one column for each of `names`.

    The fields are tensors from the layer and the ensemble, and arrays from the estimators.
    `explanation["forest"]` is that model's column of `contributions`.
    """

    names: list[str]
    weights: Any  # (..., Z): the normal of each sample's plane
    contributions: Any  # (..., Z): the weights times the base outputs
    offset: Any  # (...)

    @property
    def margin(self) -> Any:
        return self.contributions.sum(-1) + self.offset

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(f"No base model is named {name!r}. The names are {self.names}.")
        return self.contributions[..., self.names.index(name)]
