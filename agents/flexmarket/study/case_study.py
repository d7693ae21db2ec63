"""The paper's case study on a scenario's homes, with each run made at most once."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from flexmarket.errors import InputError
from flexmarket.market.needs import Stated
from flexmarket.market.rolling import Rolling
from flexmarket.market.terms import Buyer, BuyerTerms
from flexmarket.scenario.scenario import Scenario
from flexmarket.study.scores import score
from flexmarket.study.trials import Trial, TrialRunner, with_algorithm

#: The paper asks 100 sites for 400 kWh and for 50 kWh, in the hour from 20:00.
SCARCE_KW_PER_SITE, AMPLE_KW_PER_SITE = 4.0, 0.5
_REQUEST_HOUR = 20

#: The runs of the paper's comparison, each with the settings that it states for that run alone.
VARIANTS: dict[str, dict[str, object]] = {
    "regular ρ=1e-5": {"name": "regular", "rho": 1e-5},
    "regular ρ=1e-4": {"name": "regular", "rho": 1e-4},
    "fast": {"name": "fast"},
    "pj": {"name": "pj"},
    "fast-pj": {"name": "fast-pj"},
    "two-step": {"name": "two-step"},
}


@dataclass(frozen=True)
class Limits:
    """The size and the stopping limits of a reproduction's runs.

    The arguments are the fields below. Raises InputError if one is empty or not positive.
    """

    sizes: tuple[int, ...] = (10, 25, 50, 100)
    """The numbers of sites for time against sites. The other figures use the largest."""
    max_rounds: int = 40
    """k^max: the most iterations of one run. A few closing rounds may follow them."""
    time_limit_s: float = 300.0
    """CT^max: the longest search of one run, without its closing rounds."""

    def __post_init__(self) -> None:
        if not self.sizes or min(self.sizes) < 1:
            raise InputError("sizes: should be numbers of sites, each at least 1")
        if self.max_rounds < 1:
            raise InputError("max_rounds: should be at least 1")
        if not 0 < self.time_limit_s < np.inf:
            raise InputError("time_limit_s: should be a number of seconds above 0")

    @classmethod
    def quick(cls) -> Self:
        """Return limits with which all six figures take under a minute."""
        return cls(sizes=(4, 10), max_rounds=15, time_limit_s=10.0)

    def within(self, sites: int) -> Self:
        """Return these limits with every size capped at `sites`."""
        return replace(self, sizes=tuple(sorted({min(size, sites) for size in self.sizes})))


def paper_case(scenario: Scenario, sites: int, kw_per_site: float) -> Scenario:
    """The first day of `sites` evenly picked homes, with the paper's request scaled to them.

    As in the paper, one DSO takes any offer, forecasts are perfect, and rounds wait for everyone.
    """
    stamps = scenario.settings.horizon.model_copy(update={"days": 1}).timestamps()
    is_requested = np.asarray(stamps.hour == _REQUEST_HOUR)
    if not is_requested.any():
        raise InputError(f"{scenario.name}: no period starts from 20:00 to 21:00, as in the paper")
    picked = np.linspace(0, len(scenario.sites) - 1, sites).round().astype(int)
    homes = tuple(scenario.sites[index].until(len(stamps)) for index in picked)
    need = Stated(is_requested * kw_per_site * sites * scenario.period_hours)
    buyer = Buyer(BuyerTerms(name="dso"), frozenset(home.name for home in homes), (need,))
    timing = scenario.settings.timing.model_copy(update={"quorum": 1.0, "max_staleness": 0})
    settings = scenario.settings.model_copy(update={"rolling": Rolling(), "timing": timing})
    return replace(scenario, timestamps=stamps, sites=homes, buyers=(buyer,), settings=settings)


@dataclass
class CaseStudy:
    """Runs the paper's cases on demand, and caches the runs."""

    scenario: Scenario
    limits: Limits
    run: TrialRunner
    trials: dict[tuple[int, float, str], Trial] = field(default_factory=dict)

    @property
    def sites(self) -> int:
        return max(self.limits.sizes)

    def trial(
        self, label: str, kw_per_site: float = AMPLE_KW_PER_SITE, sites: int | None = None
    ) -> Trial:
        """Return the run of a variant or an algorithm, by default on the largest size."""
        sites = sites or self.sites
        key = (sites, kw_per_site, label)
        if key not in self.trials:
            case = with_algorithm(
                paper_case(self.scenario, sites, kw_per_site),
                **VARIANTS.get(label, {"name": label}),
            )
            title = f"{label} for {kw_per_site * sites:g} kWh from {sites} sites"
            self.trials[key] = replace(self.run(title, case), label=label)
        return self.trials[key]

    def scores(self, trials: list[Trial]) -> pd.DataFrame:
        """The table of some runs that have the same sites and request."""
        return score(trials, paper_case(self.scenario, self.sites, AMPLE_KW_PER_SITE))

    def runs(self) -> pd.DataFrame:
        """Return the table of every run so far."""
        cases: dict[tuple[int, float], list[Trial]] = {}
        for (sites, kw_per_site, _), trial in self.trials.items():
            cases.setdefault((sites, kw_per_site), []).append(trial)
        tables = [self.scores(cases[case]).assign(sites=case[0]) for case in sorted(cases)]
        return pd.concat(tables, ignore_index=True)
