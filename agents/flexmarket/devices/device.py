"""The interface of a device (a controllable load, store or generator), and the types it uses."""

import datetime as dt
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, cast

import numpy as np
from pydantic import ConfigDict, Field, PlainSerializer, PlainValidator

from flexmarket.base import Array, Settings
from flexmarket.errors import FlexmarketError
from flexmarket.optimisation.program import Expression, Mask, Program, Solution

TOLERANCE_KWH = 1e-5
"""The amount by which a replay may exceed a limit, to allow for a solver's rounding."""

Columns: TypeAlias = Mapping[str, Array]
"""Arrays with one value per period, keyed by name, such as a column's in schedules.csv."""
Profile: TypeAlias = Annotated[
    Array,
    PlainValidator(lambda values: np.array(values, dtype=float)),
    PlainSerializer(lambda values: values.tolist()),
]
"""The type for a device's array fields. Unlike a plain array, it can be sent as JSON."""


class PhysicsError(FlexmarketError):
    """Raised when setpoints break a physical limit. `period` counts from 0; the text, from 1."""

    def __init__(self, period: int, cause: str) -> None:
        super().__init__(period, cause)
        self.period = period
        self.cause = cause

    def __str__(self) -> str:
        return f"period {self.period + 1}: {self.cause}"


def check_at_most(value: Array, limit: Array | float, cause: str, unit: str = "kWh") -> None:
    """Raise PhysicsError for the first period in which value > limit + TOLERANCE_KWH, or is NaN.

    Args:
        value: The quantity to check, one for each period.
        limit: The quantity's upper limit.
        cause: The start of the error's text, such as "the tank is too hot".
        unit: The unit in which the text gives the excess.
    """
    excess = value - limit
    is_kept = excess <= TOLERANCE_KWH
    if np.count_nonzero(is_kept) < np.size(is_kept):
        broken = np.flatnonzero(~is_kept)
        raise PhysicsError(int(broken[0]), f"{cause} by {excess[broken[0]]:.6g} {unit}")


class DeviceSettings(Settings):
    """The settings that the scenario table of every built-in device has."""

    share: float = Field(default=1.0, ge=0, le=1)
    """The share of the homes, drawn from the seed, that have the device."""
    uncontrolled: bool = False
    """It follows its own rule, whatever the prices."""


class ChargingSession(NamedTuple):
    """A car's stay at its charger and its energy need. Times are hours from the plan's start."""

    arrival_h: float
    departure_h: float
    energy_kwh: float


@dataclass(frozen=True)
class Home:
    """One home's scenario data over the whole run, from which `Device.of_home` builds a device."""

    name: str
    period_hours: float
    clock_hours: Array
    """The local time of day at the start of each period: 20.5 for 20:30."""
    pv_kwh: Array
    """The PV generation available in each period."""
    curtailment_eur_kwh: float
    outdoor_c: Array | None = None
    """The outdoor temperature in each period; None if the scenario has no weather."""
    hot_water_kwh: Array | None = None
    """The heat drawn as hot water in each period; None if the home has no water heater."""
    sessions: tuple[ChargingSession, ...] = ()
    """The charging sessions in order of arrival. They may extend beyond the run, and overlap only
    if they are of different cars.
    """
    seed: int = 0
    timestamps: Sequence[dt.datetime] = ()
    """The start of each period, in the scenario's time zone."""
    cars: tuple[int, ...] = ()
    """The number of each session's car, from 0; empty if the home has one car."""

    @property
    def periods(self) -> int:
        return len(self.pv_kwh)

    def draw(self, subject: str) -> float:
        """Return a random number in [0, 1), fixed by the seed, the home and `subject`."""
        digest = hashlib.sha256(f"{self.seed}/{subject}/{self.name}".encode()).digest()
        return int.from_bytes(digest[:6]) / 2**48


class Headroom(NamedTuple):
    """The connection capacity left in each period after the devices of higher priority."""

    spare_kwh: Array
    """The most energy that the device can consume within the import limit."""
    outlet_kwh: Array
    """The most energy that the device can supply within the export limit."""
    surplus_kwh: Array
    """PV generation − household load − the net load of uncontrolled devices of higher priority."""


class Weight(IntEnum):
    """The weight of each kind of shortfall, where a connection is too small for all devices."""

    TARGET = 1
    """For each kWh by which a battery or heater misses its target at the plan's end."""
    SHARE = 10
    """For each kWh of charging that a plan leaves to later plans, beyond their share."""
    CHARGING = 100
    """For each kWh that a car leaves without."""
    COMFORT = 1_000_000
    """For each kelvin-hour outside a comfort band. A kWh buys far less than one of these."""


@dataclass(frozen=True)
class Detail:
    """The simplifications that a device's model may make. Each must be a relaxation."""

    exact: Mask
    """The periods that need every binary. In others, binaries that only forbid wasting energy, as
    by charging and discharging at once, may be left out.
    """
    spread_eur_kwh: float = np.inf
    """The range of the prices. Cost segments dearer than this may be merged, at their lowest cost.
    """


@dataclass(frozen=True)
class Switch:
    """A device's binary `on`, and the energy that the device moves when it is 1; used for cuts."""

    on: Expression
    energy_kwh: Expression


@dataclass(frozen=True)
class DeviceModel:
    """A device's expressions in a program, as `add_to` returns them, with one entry per period."""

    net_kwh: Expression
    """The energy that the device consumes; negative where it supplies energy."""
    min_net_kwh: Array | float
    """A lower limit on `net_kwh` that every feasible plan keeps."""
    max_net_kwh: Array | float
    """An upper limit on `net_kwh` that every feasible plan keeps."""
    setpoints: Callable[[Solution], Columns]
    """A function that reads the device's setpoints from a solution, for `Device.replay`."""
    cost_eur: Expression | float = 0.0
    """The device's own cost, such as wear. It excludes the energy bill."""
    taken_kwh: Expression | None = None
    """The gross consumption of a device that can also supply; by default net_kwh − min_net_kwh."""
    wastes: Callable[[Solution], Mask] | None = None
    """A function that marks the periods in which a solution needs the binaries left out by
    `Detail`.
    """
    taking: tuple[Switch, ...] = ()
    """Binaries that switch consumption on. The site derives cuts from them to speed up solving."""
    giving: tuple[Switch, ...] = ()
    """Binaries that switch supply on, from which the site also derives cuts."""


@dataclass(frozen=True)
class DeviceRun:
    """A device's simulated operation, as `replay` returns it, with one value per period."""

    net_kwh: Array
    columns: Columns
    """The device's setpoints and states, including all of its `result_columns`."""
    energy_eur: Array | float = 0.0
    """The device's own costs other than ageing. They exclude the energy bill."""
    ageing_eur: Array | float = 0.0


class HomeModel(NamedTuple):
    """The whole home in a program, as `CouplingHooks.add_rules` sees it."""

    load_kwh: Array
    devices: Mapping[str, DeviceModel]
    sold_kwh: Expression
    most_sold_kwh: Array
    """An upper limit on `sold_kwh` that every feasible plan keeps."""


class HomeRun(NamedTuple):
    """The whole home's simulated operation: each device's by name, and the meter's net load."""

    devices: Mapping[str, DeviceRun]
    net_kwh: Array


class Leeway(NamedTuple):
    """The range within which curtailing generation more (+) or less (−) may change the net load."""

    least_kwh: Array | float = -np.inf
    most_kwh: Array | float = np.inf


class Trace(NamedTuple):
    """One series in the figure of a home's day: `column`, minus the column `minus` if given."""

    column: str
    label: str
    style: Literal["flow", "state"] = "flow"
    """"flow" draws an area over each period; "state" draws a line through the periods' ends."""
    minus: str | None = None


class Shortfall(NamedTuple):
    """The words for a total of unmet demand in reports: `unit` "kWh" and `of` "charging", say."""

    unit: str
    of: str


class RollingHooks:
    """Optional methods of a device for rolling sessions and forecast errors."""

    def until(self, periods: int) -> Self:
        """Return a copy of the device that covers only its first `periods` periods."""
        return self._over(slice(periods))

    def open_ended(self) -> Self:
        """Return a copy without end-of-plan targets, for carrying out the first part of a plan."""
        return self

    def forecast(self, errors: Columns) -> Self:
        """Return a copy with forecast data in place of the true data.

        Args:
            errors: The forecast errors in each period. `load` and `pv` are ln(forecast / truth),
                `outdoor` is in kelvin, and a car's `arrival` and `departure` are in hours.
        """
        return self

    def catching_up(self, planned: DeviceRun, behind: Columns) -> DeviceRun:
        """Return the plan to follow from now on, after a limit has forced the device to deviate.

        Args:
            planned: The device's plan for the coming periods.
            behind: Each planned column minus what was done, in each past period of the plan.
        """
        return planned

    def follow(self, planned: DeviceRun) -> Columns:
        """Return the setpoints that the real device uses to follow a plan made on a forecast."""
        return planned.columns

    def _over(self, periods: slice) -> Self:
        """Return a copy with every array field sliced to `periods`."""
        device: Any = self
        values = {each.name: getattr(self, each.name) for each in fields(device)}
        cut = {k: v[periods] for k, v in values.items() if isinstance(v, np.ndarray)}
        return cast(Self, replace(device, periods=len(range(device.periods)[periods]), **cut))


class ConnectionHooks:
    """Optional members of a device for sharing the grid connection with the home's others."""

    priority: ClassVar[int] = 0
    """Devices with a lower number get connection capacity first."""
    service_rank: ClassVar[int] = 0
    """Where something must give, a higher rank gives way later: 1 is charging, and 2 comfort."""
    is_capped: ClassVar[bool] = True
    """Whether the device's consumption counts against a DSO's cap on controllable devices."""

    def connected(self, headroom: Headroom) -> Self:
        """Return a copy of the device that knows the connection capacity left for it."""
        return self

    @property
    def reserved_kwh(self: Any) -> Array | float:
        """The connection capacity in each period that devices of lower priority must leave free."""
        return self.replay(self.resting()).net_kwh if self.uncontrolled else 0.0

    @property
    def is_buffer(self) -> bool:
        """Whether the device adapts to what others take of the connection, as a battery does."""
        return False

    @property
    def is_rationed(self) -> bool:
        """Whether the device would give more service if it had more of the connection."""
        return False

    def add_elastic(self: Any, program: Program, detail: Detail) -> DeviceModel:
        """Like `add_to`, but the service may go short, and the cost is Σ `Weight` × shortfall."""
        model: DeviceModel = self.add_to(program, detail)
        return replace(model, cost_eur=0.0)

    @property
    def supply_kwh(self) -> Array | float:
        """The generation available in each period, such as PV. Stored energy does not count."""
        return 0.0

    def shifted(self, run: DeviceRun, change_kwh: Array) -> DeviceRun:
        """Return `run` with its net load changed by up to `change_kwh`, by curtailing more or less.

        A change in one period must not affect another period. By default nothing changes.
        """
        return run

    def unserved_kwh(self, excess_kwh: Array) -> Array:
        """Return the part of `excess_kwh`, the load above the import limit, that stays uncovered
        when the device discharges as much as it can.
        """
        return excess_kwh


class CouplingHooks:
    """Optional members of a device whose rules involve other devices or the meter.

    The site uses the other members only if `is_coupled` is true.
    """

    @property
    def is_coupled(self) -> bool:
        """Whether the device has such rules."""
        return False

    @property
    def throughput_kwh(self) -> float:
        """The most that the device and the home's generation can deliver together in a period."""
        return np.inf

    def beside(self, devices: Sequence["Device"]) -> Self:
        """Return a copy that knows what it needs of the home's `devices`; precedes `connected`."""
        return self

    def add_rules(
        self, program: Program, detail: Detail, own: DeviceModel, home: HomeModel
    ) -> DeviceModel:
        """Add the rules as constraints, even if uncontrolled, and return the device's model."""
        return own

    def check_rules(self, own: DeviceRun, home: HomeRun) -> None:
        """Raise PhysicsError if the home's operation breaks one of the rules."""

    def trimmed(self, own: DeviceRun, home: HomeRun) -> DeviceRun:
        """Return the device's run, cut back where the rest of the home makes it break a rule."""
        return own

    def leeway(self, own: DeviceRun, home: HomeRun) -> Leeway:
        """Return the changes of curtailment after which the rules hold."""
        return Leeway()


class ReportHooks:
    """Optional members of a device for `flexmarket check`, reports and figures."""

    title: ClassVar[str] = ""
    """The heading for this kind of device in reports. By default, the device's name."""
    figure: ClassVar[Mapping[str, Sequence[Trace]]] = {}
    """The device's panels in the figure of a home's day, keyed by axis label."""
    shortfalls: ClassVar[Mapping[str, Shortfall]] = {}
    """The result columns that measure unmet demand, each with its wording in reports."""

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        """Summarise a scenario's devices of this kind in one line, for `flexmarket check`."""
        return f"in {len(devices):,} of the homes"

    def warnings(self, site: str, done: Columns | None) -> Iterator[str]:
        """Yield warnings about the device, as whole sentences.

        Args:
            site: The home's name.
            done: The device's result columns after the run, or None before the run.
        """
        return iter(())


class ScenarioHooks:
    """Optional members of a device that decide which homes have it, and under whose control."""

    is_standard: ClassVar[bool] = False
    """Whether homes have the device even if the scenario has no table for it."""

    @classmethod
    def is_fitted(cls, settings: Mapping[str, Any]) -> bool:
        """Return whether a home with these settings has the device: not if `power_kw` is 0."""
        return bool(settings.get("power_kw", True))

    @classmethod
    def has_own_rule(cls: Any) -> bool:
        """Return whether the class overrides `resting`, and so can run uncontrolled."""
        return cls.resting is not Device.resting


@dataclass(frozen=True, eq=False, kw_only=True)
class Device(RollingHooks, ConnectionHooks, CouplingHooks, ReportHooks, ScenarioHooks, ABC):
    """One device of one home, with its present state, over the periods to be planned.

    A subclass is a frozen dataclass that sets `name` and `result_columns`, and implements `add_to`
    and `replay`. Every field that is an array must have one value for each period. The base
    classes hold optional hooks, which most devices leave alone. docs/own-device.md is the guide.
    """

    name: ClassVar[str]
    """The name of the device's table in a scenario, and the prefix of its names in a program."""
    Table: ClassVar[type[Settings]] = Settings
    """The class that defines the settings in the device's table."""
    result_columns: ClassVar[Mapping[str, float]]
    """The device's columns in schedules.csv, each with its value for homes without the device."""
    repairs_fractions: ClassVar[bool] = False
    """Whether `DeviceModel.setpoints` rounds fractional integer variables to setpoints that
    `replay` then checks in full. If not, a solution with such fractions is never used as a plan."""
    source: ClassVar[str | None] = None
    """The `file.py:Class` from which a plug-in was loaded; None for a built-in device."""
    __pydantic_config__: ClassVar[ConfigDict] = ConfigDict(arbitrary_types_allowed=True)

    settings: Any = field(default_factory=Settings)
    """An instance of `Table`, with this home's values."""
    period_hours: float
    periods: int
    uncontrolled: bool = False
    """Whether the device follows its `resting` setpoints and ignores prices."""

    @classmethod
    def of_home(cls, settings: Any, home: Home) -> Self:
        """Create the device at the start of a run. `settings` is the home's own `Table`."""
        return cls._for_run(settings, home)

    @abstractmethod
    def add_to(self, program: Program, detail: Detail) -> DeviceModel:
        """Add the device's variables and constraints, and return its net load and cost.

        Args:
            program: The home's MILP.
            detail: The simplifications that the model may make. Ignoring it is always correct.
        """

    @abstractmethod
    def replay(self, setpoints: Columns) -> DeviceRun:
        """Simulate `setpoints` without a solver. Raise PhysicsError if they break a limit."""

    def resting(self) -> Columns:
        """Return the setpoints used when the device is uncontrolled or has no plan; zeros here."""
        return {name: np.zeros(self.periods) for name in self.result_columns}

    def after(self, run: DeviceRun) -> Self:
        """Return the device for the periods after `run`. Override this to carry a state over."""
        return self._over(slice(len(run.net_kwh), None))

    @property
    def wear_eur_kwh(self) -> float:
        """The device's typical own cost per kWh, which only scales the solver's tolerances."""
        return 0.0

    @classmethod
    def _for_run(cls, settings: Any, home: Home, **own: Any) -> Self:
        """Create the device over all of the home's periods, with the subclass's fields in `own`."""
        return cls(settings=settings, period_hours=home.period_hours, periods=home.periods, **own)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a plug-in by its `source`, so that a solver process loads the file first."""
        return _blank, (self.source or type(self),), vars(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class FlexibleLoad(Device):
    """The base of built-in loads whose end-of-plan target adapts to the connection's capacity."""

    spare_kwh: Profile = field(default_factory=lambda: np.zeros(0))
    """The most energy that the connection lets the device consume in each period."""
    is_open_ended: bool = False

    def connected(self, headroom: Headroom) -> Self:
        return replace(self, spare_kwh=headroom.spare_kwh)

    def open_ended(self) -> Self:
        return replace(self, is_open_ended=True)


def _blank(kind: Any) -> Any:
    """Create an empty device for unpickling, from its class or from a plug-in's `file.py:Class`."""
    from flexmarket.devices.plugin import load_class  # here, as that module imports this one

    return object.__new__(load_class(kind) if isinstance(kind, str) else kind)
