"""What a fit and an analysis of uncertainty give back. Numbers are in the study's units."""

from dataclasses import asdict, dataclass
from typing import Any

from tcell_fem.arrays import Array
from tcell_fem.model import Study
from tcell_fem.model.observations import Observations
from tcell_fem.results.types import Tabulated, with_error

DROP = 1.92  # of the log-likelihood, at the ends of a 95% interval


@dataclass(frozen=True, eq=False)
class Parameter:
    """An estimate, and its 95% interval. An end that the data leave open is None, and the value is then one of many."""

    key: str
    value: float
    lower: float | None
    upper: float | None
    profile: Array  # (points, 2): ascending values, each with the best log-likelihood that the other keys give it

    @property
    def determined(self) -> bool:
        return self.lower is not None and self.upper is not None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabulated):
    """The parameters that make the data likeliest. `study` has those values."""

    study: Study
    parameters: tuple[Parameter, ...]
    log_likelihood: float
    noise: dict[str, float]  # by curve: the standard deviation that was fitted, if the table gave none
    aic: float
    data: Observations
    curves: tuple[dict[str, Array], ...]  # for each of the data's conditions: the columns of flux.csv, and "remaining"
    residuals: Array | None  # of a curve's points, in standard deviations; None for cells
    warnings: tuple[str, ...]

    def __getitem__(self, key: str) -> Parameter:
        return {parameter.key: parameter for parameter in self.parameters}[key]

    def to_dict(self) -> dict[str, Any]:
        keys, units = ("key", "value", "lower", "upper", "determined"), self.study.units
        return {
            "parameters": [{key: getattr(parameter, key) for key in keys} for parameter in self.parameters],
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "noise": self.noise,
            "observations": len(self.data.times),
            "units": {"length": units.length, "time": units.time},
            "warnings": list(self.warnings),
        }

    def tables(self) -> list[list[list[str]]]:
        rows = [["parameter", "estimate", "95% from", "to"]]
        for each in self.parameters:
            width = (each.upper or 0.0) - (each.lower or 0.0)
            value, *ends = (_digits(v, width if each.determined else v) for v in (each.value, each.lower, each.upper))
            rows.append([each.key, value if each.determined else "not determined", *ends])
        return [rows]

    @property
    def caption(self) -> str:
        return f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}. {_in_units(self.study)}"

    def _shown(self) -> tuple[list[list[list[str]]], list[str]]:
        return self.tables(), [self.caption, *self.warnings]


@dataclass(frozen=True)
class Range:
    """The values that a key is drawn from: evenly, or evenly in their logarithm."""

    key: str
    low: float
    high: float
    log: bool = False


@dataclass(frozen=True)
class SobolIndex:
    """The share of a statistic's variance that a key explains alone, and with all its interactions.

    The errors are the standard errors of sampling.
    """

    key: str
    first: float
    total: float
    first_error: float
    total_error: float


@dataclass(frozen=True)
class Distribution:
    """Of one statistic over the ranges: `low` and `high` are its 2.5% and 97.5% quantiles.

    It has no indices if it varies by no more than its numerical error.
    """

    mean: float
    median: float
    low: float
    high: float
    mean_error: float
    sobol: tuple[SobolIndex, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Tabulated):
    """``uncertainty["cognate"]["probability"]`` is a `Distribution`; or None, for a time that some samples lack."""

    study: Study
    ranges: tuple[Range, ...]
    statistics: dict[str, dict[str, Distribution | None]]  # by outcome, and then by statistic
    samples: dict[str, Array]  # by column: the keys, and the results as a sweep names them
    band: dict[str, Array]  # "time"; J*'s "low", "median" and "high", with "low_error" and so on; or empty
    warnings: tuple[str, ...]

    def __getitem__(self, outcome: str) -> dict[str, Distribution | None]:
        return self.statistics[outcome]

    def __len__(self) -> int:
        return len(self.samples["accuracy"])

    def to_dict(self) -> dict[str, Any]:
        outcomes = {
            name: {key: found and asdict(found) for key, found in each.items()}
            for name, each in self.statistics.items()
        }
        about = {"ranges": [asdict(each) for each in self.ranges], "samples": len(self)}
        return about | outcomes | {"warnings": list(self.warnings)}

    def tables(self) -> list[list[list[str]]]:
        """The distributions; and the indices of the leading activation's probability and mean time."""
        spreads, tables = [["statistic", "mean", "median", "2.5%", "97.5%"]], []
        for outcome, each in self.statistics.items():
            for key, found in ((key, found) for key, found in each.items() if found):
                quantiles = (f"{value:.3g}" for value in (found.median, found.low, found.high))
                spreads.append([f"{outcome}.{key}", with_error(found.mean, found.mean_error), *quantiles])
                if outcome == self.study.focus and key != "std_time" and found.sobol:
                    rows = (
                        [i.key, _share(i.first, i.first_error), _share(i.total, i.total_error)] for i in found.sobol
                    )
                    tables.append([[f"variance of {outcome}.{key}", "alone", "with interactions"], *rows])
        return [spreads, *tables]

    @property
    def caption(self) -> str:
        return f"From {len(self):,} samples; ± is the standard error of sampling. {_in_units(self.study)}"

    def _shown(self) -> tuple[list[list[list[str]]], list[str]]:
        return self.tables(), [self.caption, *self.warnings]


def _in_units(study: Study) -> str:
    return f"Lengths are in units of {study.units.length}, and times of {study.units.time}."


def _digits(value: float | None, width: float | None) -> str:
    """Enough to tell a hundredth of the width."""
    if value is None or width is None:
        return "open"
    digits = next((n for n in range(3, 10) if 10.0 ** (2 - n) * value <= width), 10)
    return f"{value:#.{digits}g}".removesuffix(".")


def _share(value: float, error: float) -> str:
    return f"{value:z.3f} ± {max(error, 0.001):.3f}"
