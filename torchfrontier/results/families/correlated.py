"""The results of a model whose effects absorb firms' means, with those means in its frontier."""

from dataclasses import replace
from typing import Any

import pandas as pd

from torchfrontier.models.correlated.model import CorrelatedFit
from torchfrontier.results.commentary import Commentary, Level
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block
from torchfrontier.results.results import Results


class CorrelatedResults(Results):
    """Whatever else the model's family offers comes from `net`, its fit to the response less the means' terms."""

    def __init__(self, member: Member[CorrelatedFit], net: Results) -> None:
        super().__init__(member)
        self.net = net

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "net":
            raise AttributeError(name)
        return getattr(self.net, name)

    def maxima(self) -> pd.DataFrame:
        return self.net.maxima()


def net_member(member: Member[CorrelatedFit]) -> Member:
    design, plain = member.group.design, member.fit.plain
    y = member.by_row(plain.panel.y)
    design = design._replace(y=y, x=design.x[:, : -design.means], names=design.names[: -design.means], means=0)
    return replace(member, fit=plain, group=replace(member.group, design=design))  # type: ignore[arg-type]


class CorrelatedCommentary(Commentary, of=CorrelatedResults):
    def __init__(self, result: CorrelatedResults) -> None:
        super().__init__(result)
        self._net = Commentary.on(result.net) if result.net.status == result.status else Commentary(result)
        self.interval_caveat = self._net.interval_caveat  # type: ignore[misc]

    def at(self, level: Level) -> list[str]:
        return self._net.at(level)

    def restated(self) -> dict[str, str]:
        return self._net.restated()

    def facts(self) -> list[tuple[str, str]]:
        return self._net.facts()

    def blocks(self) -> list[Block]:
        return self._net.blocks()
