"""What a link's solvers maximise instead of the sum rate: a function of the rates, or the power.

A user with zero weight, or whom no transmitter can reach, is left out of a utility.
"""

import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from unfold.numerics import tracing
from unfold.numerics.linalg import or_one

__all__ = [
    "AlphaFair",
    "EnergyEfficiency",
    "MaxMin",
    "MinPower",
    "ProportionalFair",
    "Utility",
    "describe",
    "parse",
]

RateFunction = Callable[[Tensor], Tensor]

LEAST_RATE = 1e-15  # in bit/s/Hz. A lower one is rounding, and counts as this, so logs stay finite
_MOST_RATE = 1e6
_LEAST_POWER = 1e-30  # of the budget
_GRID, _REFINEMENTS = 16, 5


class Utility(ABC):
    """A smooth, concave, increasing function of the rates. A subclass implements `__call__`.

    A plain function of the rates serves too; subclass this to be given the link's `weights`.
    """

    @abstractmethod
    def __call__(self, rates: Tensor, weights: Tensor | None = None) -> Tensor:
        """The value `[...]` of `rates` `[..., K]`. A user with zero weight is left out."""

    def slopes(self, rates: Tensor, weights: Tensor) -> Tensor:
        """The derivative `[..., K]` by each rate, which is that user's weight in the next step."""
        with torch.inference_mode(False):
            rates, weights = rates.clamp(min=LEAST_RATE), weights.clone()
            return torch.func.grad(lambda x: self(x, weights).sum())(rates) * (weights > 0)

    def equivalent_rate(self, rates: Tensor, weights: Tensor) -> Tensor:
        """The one rate `[...]` that, given to every user, would have the same value."""
        value, (rates, weights) = self(rates, weights), torch.broadcast_tensors(rates, weights)
        shape = (*value.shape, _GRID + 1, rates.shape[-1])
        points = torch.arange(_GRID + 1, dtype=rates.dtype, device=rates.device)
        value, weights = value[..., None], weights[..., None, :].expand(shape)
        # In the logarithm: a grid, a finer one within its right cell, and at last a straight line.
        low, width = torch.full_like(value, math.log(LEAST_RATE)), math.log(_MOST_RATE / LEAST_RATE)
        for _ in range(_REFINEMENTS):
            width /= _GRID
            values = self((low + width * points).exp()[..., None].expand(shape), weights)
            cell = (values[..., 1:-1] < value).sum(-1, keepdim=True)
            low = low + width * cell.to(low.dtype)
        below, above = values.gather(-1, cell), values.gather(-1, cell + 1)
        share = ((value - below) / (above - below).where(above > below, 1)).nan_to_num(0)
        return (low + width * share.clamp(0, 1)).exp()[..., 0]

    def __init_subclass__(cls) -> None:
        # A parent's closed forms do not hold for another function.
        for name in ("slopes", "equivalent_rate") if "__call__" in vars(cls) else ():
            if name not in vars(cls):
                setattr(cls, name, getattr(Utility, name))


@dataclass(frozen=True)
class AlphaFair(Utility):
    """`sum_k a_k R_k^(1 - alpha) / (1 - alpha)`, with the link's weights `a_k`.

    Alpha 0 is the sum rate, 1 is `ProportionalFair`, and 2 maximises the harmonic mean.

    Example:
        >>> AlphaFair(2)(torch.tensor([1.0, 4.0]))
        tensor(-1.2500)
    """

    alpha: float

    def __post_init__(self) -> None:
        alpha = self.alpha
        if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 <= alpha < math.inf:
            raise ValueError(
                f"alpha must be a finite number, zero or more; got {alpha!r}. Its limit is MaxMin()"
            )
        object.__setattr__(self, "alpha", float(alpha))

    def __call__(self, rates: Tensor, weights: Tensor | None = None) -> Tensor:
        weights = torch.ones_like(rates) if weights is None else weights
        rates, power = _counted(rates, weights), 1 - self.alpha
        return (weights * (rates**power / power if power else rates.log())).sum(-1)

    def slopes(self, rates: Tensor, weights: Tensor) -> Tensor:
        return weights * _counted(rates, weights) ** -self.alpha

    def equivalent_rate(self, rates: Tensor, weights: Tensor) -> Tensor:
        """The weighted power mean of order `1 - alpha`."""
        logs, power, live = _counted(rates, weights).log(), 1 - self.alpha, weights > 0
        shares = weights / or_one(weights.sum(-1, keepdim=True))
        if not power:
            return (shares * logs).sum(-1).exp() * live.any(-1)
        terms = (power * logs + shares.where(live, 1).log()).where(live, -1e30)
        return (terms.logsumexp(-1) / power).where(live.any(-1), -math.inf).exp()


@dataclass(frozen=True, init=False, repr=False)
class ProportionalFair(AlphaFair):
    """`sum_k a_k ln R_k`, which is greatest where the weighted geometric mean is."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def __repr__(self) -> str:
        return "ProportionalFair()"


@dataclass(frozen=True)
class MaxMin(Utility):
    """`min_k R_k / a_k`: the weakest rate, or rates in the proportion of the link's weights.

    Example:
        >>> MaxMin()(torch.tensor([3.0, 4.0, 0.0]), weights=torch.tensor([1.0, 2.0, 0.0]))
        tensor(2.)
    """

    def __call__(self, rates: Tensor, weights: Tensor | None = None) -> Tensor:
        live = torch.ones_like(rates, dtype=torch.bool) if weights is None else weights > 0
        rates = rates if weights is None else rates / weights.where(live, 1)
        return rates.where(live, math.inf).amin(-1).where(live.any(-1), 0)

    def equivalent_rate(self, rates: Tensor, weights: Tensor) -> Tensor:
        return self(rates, weights) * weights.amax(-1)


class PowerObjective(Utility):
    """An objective that sees the transmit power too, and so may leave some of it unused."""

    def __call__(self, rates: Tensor, weights: Tensor | None = None) -> Tensor:
        raise TypeError(
            f"{type(self).__name__} needs the precoder's power, not only the rates; give it to a "
            "link, as in link.with_utility(...).objective(precoder)"
        )

    @abstractmethod
    def value(self, sum_rate: Tensor, power: Tensor) -> Tensor:
        """What is maximised, `[...]`."""

    @abstractmethod
    def equivalent(self, mean_rate: Tensor, power: Tensor, budget: Tensor) -> Tensor:
        """A positive figure `[...]` that ranks as `value` does, and whose ratios make sense."""


@dataclass(frozen=True)
class MinPower(PowerObjective):
    """The least power that meets the link's constraints; the budget stays a limit.

    `link.objective` is minus the power, and `link.equivalent_rate` is the budget over the power.
    """

    def value(self, sum_rate: Tensor, power: Tensor) -> Tensor:
        return -power

    def equivalent(self, mean_rate: Tensor, power: Tensor, budget: Tensor) -> Tensor:
        return (power / budget.where(budget > 0, 1)).clamp(min=_LEAST_POWER).reciprocal()


@dataclass(frozen=True)
class EnergyEfficiency(PowerObjective):
    """`weighted sum rate / (power / efficiency + static_power)`, in bit/s/Hz per watt.

    `link.equivalent_rate` is the one rate that would be as efficient at full power.

    Args:
        static_power: what the circuits draw, in the units of the link's `power`.
        efficiency: of the amplifiers, above 0 and at most 1.
    """

    static_power: float
    efficiency: float = 1.0

    def __post_init__(self) -> None:
        for name, most in ("static_power", math.inf), ("efficiency", 1):
            value = getattr(self, name)
            number = isinstance(value, Real) and not isinstance(value, bool)
            if not (number and 0 < value <= most and math.isfinite(value)):
                allowed = "in watts, not dB" if most > 1 else "at most 1"
                raise ValueError(f"{name} must be a positive number, {allowed}; got {value!r}")
            object.__setattr__(self, name, float(value))

    def value(self, sum_rate: Tensor, power: Tensor) -> Tensor:
        return sum_rate / (power / self.efficiency + self.static_power)

    def equivalent(self, mean_rate: Tensor, power: Tensor, budget: Tensor) -> Tensor:
        return self.value(mean_rate, power) * (budget / self.efficiency + self.static_power)


@dataclass(frozen=True)
class OwnFunction(Utility):
    """A function of the rates alone. Its `weights` only say who is left out."""

    function: RateFunction
    single: bool = False  # whether it takes nothing but float32

    def __call__(self, rates: Tensor, weights: Tensor | None = None) -> Tensor:
        shown = rates.clamp(min=LEAST_RATE)
        if weights is not None and not (tracing.visible(weights) and weights.all()):
            # Who is left out has no rate; or 1 bit/s/Hz, if that would leave no finite value.
            live = (weights > 0).expand_as(rates)
            singular = ~self._value(live.to(rates.dtype)).isfinite()
            shown = shown.where(live, singular[..., None].to(rates.dtype))
        return self._value(shown)

    def _value(self, rates: Tensor) -> Tensor:
        value = self.function(rates.float() if self.single else rates)
        _check_value(self.function, value, rates)
        return value.to(rates.dtype)


def _counted(rates: Tensor, weights: Tensor) -> Tensor:
    return rates.clamp(min=LEAST_RATE).where(weights > 0, 1)


def parse(text: str) -> RateFunction | None:
    """The utility that a command line names; None for `"sum-rate"`.

    The others are `"proportional-fair"`, `"max-min"`, `"alpha-fair:2"`, `"min-power"`,
    `"energy-efficiency:STATIC[,EFFICIENCY]"`, and the path of a function, or of a class that takes
    no arguments.
    """
    name, _, argument = text.partition(":")
    expected = (
        "utility must be sum-rate, proportional-fair, max-min, alpha-fair:ALPHA, min-power, "
        "energy-efficiency:STATIC[,EFFICIENCY], or the path of a function or class, such as "
        f"my_module.MyUtility; got {text!r}"
    )
    if text in NAMED:
        return NAMED[text]
    try:
        if name in WITH_NUMBERS:
            return WITH_NUMBERS[name](*map(float, argument.split(",")))
        if "." not in text and not argument:
            raise ValueError("no such name")
        found = pkgutil.resolve_name(text)
        found = found() if isinstance(found, type) else found
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{expected} ({error})") from None
    if not callable(found):
        raise ValueError(f"{expected}, which cannot be called")
    return found


def describe(utility: RateFunction | None) -> str:
    """The text that `parse` reads; of a user's own utility, its path without its settings."""
    for name, known in NAMED.items():
        if type(utility) is type(known):
            return name
    if type(utility) is AlphaFair:
        return f"alpha-fair:{utility.alpha!r}".removesuffix(".0")
    if type(utility) is EnergyEfficiency:
        numbers = utility.static_power, *[utility.efficiency] * (utility.efficiency != 1)
        return "energy-efficiency:" + ",".join(repr(x).removesuffix(".0") for x in numbers)
    named = utility if hasattr(utility, "__qualname__") else type(utility)
    return f"{named.__module__}.{named.__qualname__}"  # type: ignore[union-attr]


NAMED = {
    "sum-rate": None,
    "proportional-fair": ProportionalFair(),
    "max-min": MaxMin(),
    "min-power": MinPower(),
}
WITH_NUMBERS: dict[str, Callable[..., Utility]] = {
    "alpha-fair": AlphaFair,
    "energy-efficiency": EnergyEfficiency,
}


def checked(utility: RateFunction, weights: Tensor) -> Utility:
    """`utility` as a `Utility`, once it has been tried on a few rates beside `weights`."""
    if isinstance(utility, type) or not callable(utility):
        hint = "; for a name, use unfold.utilities.parse" if isinstance(utility, str) else ""
        raise TypeError(
            "utility must be an instance, such as unfold.utilities.ProportionalFair(), or a "
            f"function of the rates [..., K] -> [...]; got {utility!r}{hint}"
        )
    found = utility if isinstance(utility, Utility) else OwnFunction(utility)
    built_in = AlphaFair, ProportionalFair, MaxMin, MinPower, EnergyEfficiency
    if isinstance(found, PowerObjective) and type(found) not in built_in:
        raise TypeError(
            f"no solver knows {type(found).__name__}; of the objectives that see the power, use "
            "MinPower or EnergyEfficiency themselves"
        )
    if type(found) in built_in or not tracing.readable(weights):
        return found
    try:
        _try_out(found, weights.new_ones(weights.shape[-1], dtype=torch.float64))
    except ValueError:
        if isinstance(utility, Utility) or weights.dtype == torch.float64:
            raise
        found = OwnFunction(utility, single=True)
        _try_out(found, weights.new_ones(weights.shape[-1]))
    return found


def check_slopes(utility: Utility, slopes: Tensor, rates: Tensor) -> None:
    """Raise unless `utility` increases with every rate. It reads the values."""
    falling = slopes < -1e-6 * slopes.abs().amax(-1, keepdim=True)
    if falling.any():
        index = tuple(falling.nonzero()[0].tolist())
        raise ValueError(
            f"the utility {_name(utility)} must be increasing, but has the negative slope "
            f"{slopes[index]:.3g} for user {index[-1]} at a rate of {rates[index]:.3g}; a solver "
            "maximises it, so negate a loss"
        )


def _try_out(utility: Utility, ones: Tensor) -> None:
    # Several batch shapes, since solvers flatten, divide and thin out a batch.
    for shape in ((1,), (3,), (2, 1)):
        weights = ones.expand(*shape, -1)
        rates = 1 + 0.01 * torch.sin(weights.flatten().cumsum(0)).view_as(weights)
        try:
            value = utility(rates, weights)
            _check_value(utility, value, rates)
            slopes = utility.slopes(rates, weights).where(value.isfinite()[..., None], math.nan)
        except (RuntimeError, IndexError, TypeError) as error:
            raise ValueError(f"{_contract(utility, rates)} it failed: {error}") from error
        check_slopes(utility, slopes, rates)
    with torch.inference_mode(False), torch.enable_grad():
        if not utility(rates.clone().requires_grad_(), weights.clone()).requires_grad:
            raise ValueError(f"{_contract(utility, rates)} autograd found no slope")


def _check_value(utility: RateFunction, value: object, rates: Tensor) -> None:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        got = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"{_contract(utility, rates)} it gave {got}, not a real tensor")
    if value.shape != rates.shape[:-1]:
        raise ValueError(
            f"{_contract(utility, rates)} it gave shape {tuple(value.shape)}. Reduce over the last "
            "axis alone, as in rates.log().sum(-1)"
        )


def _contract(utility: RateFunction, rates: Tensor) -> str:
    return (
        f"the utility {_name(utility)} must map rates [..., K] to [...] by torch operations, for "
        "any batch shape (values per sample go in the link's weights, which a subclass of Utility "
        f"is given). On rates of shape {tuple(rates.shape)}"
    )


def _name(utility: RateFunction) -> str:
    return describe(utility.function if isinstance(utility, OwnFunction) else utility)
