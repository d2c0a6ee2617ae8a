"""A whole study as the series sees it: its sites, and the blood that joins them."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Study
from tcell_fem.model.circulation import BLOOD, NODE, site_key
from tcell_fem.reference.problem import Problem


@dataclass(frozen=True)
class Body:
    """One visit to each site, the rates at which cells in the blood enter them, and the rate of loss in the blood.

    Without a circulation there are no `entries`: cells start in the one node, and their exit is final.
    """

    sites: dict[str, Problem]
    entries: dict[str, float]
    loss: float

    @classmethod
    def of(cls, study: Study, *, in_space: str | None = None) -> Self:
        """`in_space` names a node whose densities are wanted."""
        sites = {}
        for name, node in study.nodes.items():
            try:
                sites[name] = Problem.of(node, in_space=name == in_space)
            except InputError as error:
                raise InputError(error.message, site_key(name, error.key)) from None
        if circulation := study.circulation:
            sites |= {organ.name: Problem.organ(cast(float, organ.residence)) for organ in circulation.organs}
        body = cls(sites, circulation.entries, circulation.loss) if circulation else cls(sites, {}, 0.0)
        body._check_ending()
        return body

    @property
    def circulates(self) -> bool:
        return bool(self.entries)

    @property
    def entered(self) -> dict[str, Problem]:
        """The sites that cells come to."""
        return {name: site for name, site in self.sites.items() if not self.circulates or self.entries[name]}

    @property
    def cycle(self) -> int:
        """The longest one-way loop, which may lead through the blood."""
        longest = max(site.cycle for site in self.sites.values())
        return longest and longest + self.circulates

    @property
    def outcomes(self) -> list[str]:
        return [*(contact.name for contact in self.sites[NODE].contacts if contact.activates), "lost", "exit"]

    def check_outcome(self, outcome: str) -> None:
        if outcome not in self.outcomes:
            raise InputError(f"this study has no outcome {outcome!r}; choose from {', '.join(self.outcomes)}")

    def blood_transform(self, s: Array) -> Array:
        """B(s) = 1 / (s + μ_b + Σ e_i (1 − E_i(s))), of the share of cells in the blood."""
        kept = sum(self.entries[name] * site.kept_transform(s) for name, site in self.entered.items())
        return 1 / (s + self.loss + kept)

    def inflow_transform(self, s: Array, site: str) -> Array:
        """Of the flux into a site: from the blood, or else all at once."""
        return self.entries[site] * self.blood_transform(s) if self.circulates else np.ones_like(s)

    def flux_transform(self, s: Array, outcome: str) -> Array:
        """Ĵ(s) of an outcome that can happen."""
        if not self.circulates:
            return self.sites[NODE].flux_transform(s, outcome)
        in_sites = sum(self.entries[name] * site.flux_transform(s, outcome) for name, site in self.entered.items())
        return self.blood_transform(s) * (in_sites + (self.loss if outcome == "lost" else 0))

    def occupancy_transform(self, s: Array, site: str) -> Array:
        """Of the share of cells in a site, or in the blood."""
        if site == BLOOD:
            return self.blood_transform(s)
        return self.inflow_transform(s, site) * self.sites[site].inside_transform(s)

    def _check_ending(self) -> None:
        for name, site in self.entered.items():
            if site.is_trap:
                raise InputError(
                    "nothing can ever end in this node: no cell is lost, exits or activates; "
                    "make cells.loss, cells.egress, boundary.kappa or the rates that lead to activation positive",
                    site_key(name, "boundary.kappa") if self.circulates else "",
                )
        if self.circulates and not (self.loss or any(site.can_end for site in self.entered.values())):
            raise InputError(
                "nothing can ever end: cells go round the body for ever; "
                "make this rate positive, or let them enter a node in which they are lost or activated",
                "circulation.loss",
            )
