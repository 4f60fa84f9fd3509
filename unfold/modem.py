"""What a modem delivers: linear MMSE receivers, a gap to capacity, and a highest modulation.

On a subcarrier, a stream with the rate `R = log2(1 + SINR)` carries

    c = min(cap, efficiency log2(1 + SINR / gap)),      with a rounded corner.

A user's n best streams form one codeword over the band. In 5G NR it has one modulation and code
rate, which follow its weak parts, and below the lowest code rate it is lost:

    e = -log(mean exp(-steepness c)) / steepness,       throughput = max over n of n e s(e),

where `s(e) = 1 - 0.99 / (1 + (e / least)^4)`. docs/modem.md says how the constants were fitted.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

__all__ = ["Modem", "describe", "parse"]

_CORNER = 0.03  # its width, over the cap
_LOST = 0.99  # short of 1, so that a utility of very weak users keeps a slope


class _Curve(NamedTuple):
    gap_db: float = 0.0
    cap: float = math.inf
    efficiency: float = 1.0
    steepness: float = 0.0  # at zero, a user's streams and subcarriers simply add up
    least: float = 0.0


_NR = {64: _Curve(0.17, 5.55, 0.83, 0.13, 0.45), 256: _Curve(0.55, 7.2, 0.855, 0.18, 0.52)}


class Slopes(NamedTuple):
    """A codeword near its present rates `[..., d, F]`."""

    throughput: Tensor  # [...]
    logs: Tensor  # [..., d, F], log of the slope by each rate, over that subcarrier's share
    stiffness: Tensor  # [..., d, F], how fast that logarithm falls as the rate grows
    sent: Tensor  # [..., d], whether a stream is in the codeword; the others have no slope


@dataclass(frozen=True, init=False, repr=False)
class Modem:
    """A modem with linear MMSE receivers. Give it to a link, and solvers maximise its throughput.

    Args:
        qam: 64 or 256, for 5G NR at 10% block errors. `Modem()` is 256-QAM.
        gap_db: the gap to capacity.
        cap: the most bits that a stream carries in a resource element.
        efficiency: the factor on the logarithm. Without `qam`, these three state a modem whose
            streams each deliver `min(cap, efficiency log2(1 + SINR / gap))`.

    Example:
        >>> rates = torch.tensor([[2.0], [9.0]])  # two streams on one subcarrier
        >>> round(Modem(cap=6).throughput(rates).item(), 2)
        8.0
    """

    qam: int | None
    gap_db: float
    cap: float
    efficiency: float

    def __init__(
        self,
        qam: int | None = None,
        *,
        gap_db: float | None = None,
        cap: float | None = None,
        efficiency: float | None = None,
    ) -> None:
        given = {"gap_db": gap_db, "cap": cap, "efficiency": efficiency}
        qam = 256 if qam is None and all(value is None for value in given.values()) else qam
        if qam is not None and not (isinstance(qam, Real) and qam in _NR):
            raise ValueError(
                f"qam must be 64 or 256, got {qam!r}; state another modem as "
                "Modem(gap_db=, cap=, efficiency=)"
            )
        object.__setattr__(self, "qam", None if qam is None else int(qam))
        for name, value in given.items():
            value = getattr(self._curve, name) if value is None else _checked(name, value)
            object.__setattr__(self, name, value)

    @property
    def _curve(self) -> _Curve:
        return _Curve() if self.qam is None else _NR[self.qam]

    @property
    def steepness(self) -> float:
        """How closely a codeword follows its weak parts; zero if it takes their mean."""
        return self._curve.steepness

    def additive(self) -> "Modem":
        """The same curve for each stream and subcarrier on its own, with no codeword."""
        return Modem(gap_db=self.gap_db, cap=self.cap, efficiency=self.efficiency)

    def throughput(self, rates: Tensor, shares: Tensor | None = None) -> Tensor:
        """A user's bits per resource element `[...]`, from `log2(1 + SINR)` `[..., d, F]`.

        `shares` `[..., F]` are the subcarriers' parts of the band: by default `1 / F`, and zero
        for one that is unused.
        """
        return self._codeword(self._capped(self._bits(rates)), shares)[0].clamp(min=0)

    def slopes(self, rates: Tensor, shares: Tensor | None = None) -> Slopes:
        """`throughput` with its slopes, as logarithms, since those vanish above the cap."""
        bits, steepness, least = self._bits(rates), self.steepness, self._curve.least
        carried = self._capped(bits)
        value, level, sent = self._codeword(carried, shares)
        logs = math.log(2) * (rates - self.gap_db * math.log2(10) / 10 - bits / self.efficiency)
        logs, stiffness = logs + math.log(self.efficiency), torch.zeros_like(logs)
        if self.cap < math.inf:
            room = (self.cap - bits) / (_CORNER * self.cap)
            stiffness = logs.exp() * (-room).sigmoid() / (_CORNER * self.cap)
            logs = logs + logsigmoid(room)
        if steepness:
            stiffness, power = stiffness + steepness * logs.exp(), (level / least) ** 4
            common = (1 + _LOST * (3 * power - 1) / (1 + power).square()).log() + steepness * level
            logs = logs - steepness * carried + common[..., None, None]
        return Slopes(value, logs, stiffness, sent)

    def __repr__(self) -> str:
        names = [] if self.qam is None else ["qam"]
        names += [
            name for name in _Curve._fields[:3] if getattr(self, name) != getattr(self._curve, name)
        ]
        return (
            f"Modem({', '.join(f'{name}={getattr(self, name)}' for name in names or ['gap_db'])})"
        )

    def _bits(self, rates: Tensor) -> Tensor:
        sinr = (rates.clamp(0, 100) * math.log(2)).expm1()
        return (sinr * 10 ** (-self.gap_db / 10)).log1p() * (self.efficiency / math.log(2))

    def _capped(self, bits: Tensor) -> Tensor:
        if self.cap == math.inf:
            return bits
        width = _CORNER * self.cap
        excess = (bits - self.cap) / width
        return bits.where(excess < 0, self.cap) - width * (
            softplus(excess.where(excess < 0, -excess)) - math.exp(-1 / _CORNER)
        )

    def _codeword(self, carried: Tensor, shares: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The throughput `[...]`, its `e` `[...]`, and which streams `[..., d]` are sent."""
        steepness = self.steepness
        terms = -(-steepness * carried).expm1() if steepness else carried
        terms = terms.mean(-1) if shares is None else (terms * shares[..., None, :]).sum(-1)
        if not steepness:
            return terms.sum(-1), terms.mean(-1), torch.ones_like(terms, dtype=torch.bool)
        used = torch.ones_like(terms[..., :1]) if shares is None else shares.sum(-1, keepdim=True)
        terms, order = terms.sort(dim=-1, descending=True, stable=True)
        counts = torch.arange(1, terms.shape[-1] + 1, device=terms.device)
        levels = (-terms.cumsum(-1) / (counts * used.where(used > 0, 1))).log1p() / -steepness
        values = used * counts * levels * (1 - _LOST / (1 + (levels / self._curve.least) ** 4))
        best = values.argmax(-1, keepdim=True)
        value, level = (each.gather(-1, best)[..., 0] for each in (values, levels))
        return value, level, order.argsort(dim=-1) <= best


def _checked(name: str, value: object) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    fits, wanted = {
        "gap_db": (0 <= number <= 100, "from 0 to 100: the SINR that the modem loses, in dB"),
        "cap": (number > 0, "positive: the most bits of a stream in a resource element"),
        "efficiency": (0 < number <= 1, "above 0 and at most 1"),
    }[name]
    if not fits:
        raise ValueError(f"{name} must be {wanted}; got {value!r}")
    return number


def checked(modem: object) -> Modem | None:
    if modem is not None and not isinstance(modem, Modem):
        raise TypeError(f"modem must be an instance, such as unfold.Modem(qam=256); got {modem!r}")
    return modem


def parse(text: str) -> Modem | None:
    """The modem that a command line names: `256qam`, `64qam`, `none`, or `gap_db=2,cap=6`."""
    name = str(text).strip().lower().replace("-qam", "qam")
    if name == "none":
        return None
    try:
        if name.endswith("qam"):
            return Modem(int(name.removesuffix("qam")))
        settings = {key.strip(): float(x) for key, x in (p.split("=") for p in name.split(","))}
        return Modem(**settings)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        cause = f" ({error})" if " must be " in str(error) and "=" in name else ""
        raise ValueError(
            "modem must be 256qam, 64qam, none, or settings such as gap_db=2,cap=6,efficiency=0.9; "
            f"got {text!r}{cause}"
        ) from None


def describe(modem: Modem | None) -> str:
    """The text that `parse` reads."""
    if modem is None:
        return "none"
    if modem.qam is not None and modem == Modem(modem.qam):
        return f"{modem.qam}qam"
    return repr(modem).removeprefix("Modem(").removesuffix(")").replace(" ", "")
