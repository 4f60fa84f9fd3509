"""A site's channels as a mixture of Gaussians, whose posterior is such a mixture too."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from tqdm import tqdm

from unfold.downlink import checks
from unfold.downlink.checks import ArrayLike
from unfold.numerics import tracing
from unfold.numerics.linalg import identity, lifted, or_one, safe_sqrt

_CHUNK_ENTRIES = 2**21
_FLOOR = 3e-4  # of a component's mean eigenvalue; it keeps the likelihood bounded
_WHITE_ROWS = 0.3  # added to each component at the end, so that one with few rows rules out little
_MOST_ENTRIES = 2**30  # of the covariances, and of one call's draws


class _Heard(NamedTuple):
    """B samples of R = K N rows. What all samples or rows share keeps an axis of length 1."""

    rows: Tensor  # [B, R, L]
    variance: Tensor  # [B, R]
    correlation: Tensor  # [B, R]
    pilots: Tensor  # [B, M, L]


class MixturePrior(nn.Module):
    """Rows `h ~ sum_c w_c CN(0, C_c)` of one site's channels, with `C_c = E[h^H h]`.

    Given `y = h X + noise` of variance v, and with `S_c = X^H C_c X + v I`, component c has

        probability ~ w_c CN(y; 0, S_c),    mean y S_c^-1 X^H C_c.

    Rows are taken as independent, also those of one user. The prior learns their scale too, so
    fit it to channels in the units in which they will be heard; it warns of others.

    Args:
        antennas: M.
        components: how many Gaussians. Give `fit` some hundred rows for each.

    Example:
        >>> prior = MixturePrior(antennas=4, components=2).fit(torch.randn(100, 4), progress=False)
        >>> prior.draw(torch.ones(3, 1, 4), variance=0.1, draws=8).shape
        torch.Size([8, 3, 1, 4])
    """

    weights: Tensor  # [C]; all zero before `fit`
    roots: Tensor  # [C, M, M, 2], real and imaginary part of A_c with A_c^H A_c = C_c

    def __init__(self, antennas: int, components: int = 64) -> None:
        super().__init__()
        self.antennas = checks.check_count("antennas", antennas, 1, checks.MAX_ANTENNAS)
        most = min(_MOST_ENTRIES // 16 // self.antennas**2, 2**14)
        self.components = checks.check_count("components", components, 1, most)
        self.constructor_arguments = {"antennas": self.antennas, "components": self.components}
        # Real buffers, since `Module.to(dtype)` would drop the imaginary parts of complex ones.
        self.register_buffer("weights", torch.zeros(components))
        self.register_buffer("roots", torch.zeros(components, antennas, antennas, 2))

    @property
    def covariances(self) -> Tensor:
        """`[C, M, M]`, in double precision."""
        return self._roots().mH @ self._roots()

    def extra_repr(self) -> str:
        return f"antennas={self.antennas}, components={self.components}"

    @torch.no_grad()
    def fit(
        self, rows: ArrayLike, *, rounds: int = 20, seed: int = 0, progress: bool = True
    ) -> Self:
        """Learn from noise-free `rows` `[..., M]` by expectation-maximisation; skips zero rows."""
        checks.check_count("rounds", rounds, 1, 10**4)
        data = self._training_rows(rows)
        order = torch.randperm(len(data), generator=_generator(seed), device="cpu")
        first = data[order[: self.components].to(data.device)]
        first = first / torch.linalg.vector_norm(first, dim=-1, keepdim=True)
        parts = data.split(max(_CHUNK_ENTRIES // max(self.antennas**2, self.components), 1))
        # At first, each row goes to the one of C random rows that points most nearly its way.
        nearest = ((part @ first.mH).abs().argmax(-1) for part in parts)
        shares: Iterator[Tensor] = (
            identity(self.components, data.real)[index] for index in nearest
        )
        for left in tqdm(range(rounds)[::-1], "fitting the prior", disable=not progress):
            # Earlier, white rows would starve the small components.
            weights, factors = _maximised(parts, shares, 0 if left else _WHITE_ROWS)
            shares = _responsibilities(parts, weights, factors)
        self.weights.copy_(weights)
        self.roots.copy_(torch.view_as_real(factors.mH.resolve_conj()))
        return self

    def draw(
        self,
        heard: ArrayLike,
        variance: ArrayLike,
        *,
        pilots: ArrayLike | None = None,
        draws: int = 64,
        seed: int = 0,
        correlation: ArrayLike = 1.0,
    ) -> Tensor:
        """Draws `[..., S, K, N, M]` from the posterior, as `Uncertain.from_draws` takes them.

        They are differentiable in their arguments, with each draw's component held fixed.

        Args:
            heard: `H X` plus white noise, `[..., K, N, L]`. A row of zeros is no antenna.
            variance: of each entry of that noise, broadcast to `[..., K]`.
            pilots: X, `[M, L]` or `[..., M, L]`. Default: the identity.
            draws: S.
            seed: of the draws, which leave PyTorch's own generator alone.
            correlation: of the present channel with the one that was heard, `[..., K]`.
        """
        heard, whole = self._checked(heard, variance, pilots, correlation)
        most = _MOST_ENTRIES * heard.shape[-1] // max(heard.numel() * self.antennas, 1)
        checks.check_count("draws", draws, 1, most)
        generator = _generator(seed)
        found = [self._draw(part, draws, generator) for part in self._chunks(whole, draws)]
        drawn = torch.cat(found).to(heard.dtype).transpose(1, 2)
        return drawn.reshape(*heard.shape[:-3], draws, *heard.shape[-3:-1], self.antennas)

    def estimate(
        self,
        heard: ArrayLike,
        variance: ArrayLike,
        *,
        pilots: ArrayLike | None = None,
        correlation: ArrayLike = 1.0,
    ) -> tuple[Tensor, Tensor]:
        """The conditional mean `[..., K, N, M]`, and its error per entry `[..., K]`; see `draw`."""
        heard, whole = self._checked(heard, variance, pilots, correlation)
        means, errors = zip(*map(self._moments, self._chunks(whole, 0)), strict=True)
        error = torch.cat(errors).reshape(heard.shape[:-1]).sum(-1)
        error = error / (heard != 0).any(-1).sum(-1).clamp(min=1) / self.antennas
        mean = torch.cat(means).reshape(*heard.shape[:-1], self.antennas)
        return mean.to(heard.dtype), error.to(heard.real.dtype)

    def _roots(self) -> Tensor:
        return torch.view_as_complex(self.roots.double().contiguous())

    def _posterior(self, heard: _Heard) -> tuple[Tensor, Tensor, Tensor]:
        """Each component's probability `[B, R, C]`, `S_c^-1 X^H C_c` and `X^H C_c`."""
        seen = (self._roots() @ heard.pilots[:, None])[:, None]  # A_c X, [B, 1, C, M, L]
        loading = heard.variance[..., None, None]
        gram = torch.broadcast_tensors(seen.mH @ seen, loading[..., None])[0]
        factor = torch.linalg.cholesky_ex(lifted(gram, loading)).L
        inverse = torch.linalg.solve_triangular(
            factor, identity(factor.shape[-1], factor), upper=False
        )
        white = torch.einsum("brcij,brj->brci", inverse, heard.rows.conj())
        scores = self.weights.double().log() - 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
        scores = scores - torch.view_as_real(white).square().sum((-2, -1))
        cross = seen.mH @ self._roots()
        return scores.softmax(-1), inverse.mH @ (inverse @ cross), cross

    def _moments(self, heard: _Heard) -> tuple[Tensor, Tensor]:
        weights, filters, cross = self._posterior(heard)
        means = torch.einsum("brl,brclm->brcm", heard.rows, filters)
        mean = (weights[..., None] * means).sum(-2)
        spread = torch.view_as_real(means - mean[..., None, :]).square().sum((-2, -1))
        explained = (cross.conj() * filters).real.sum((-2, -1)) - spread
        energy = self.roots.double().square().sum((1, 2, 3))
        errors = energy - heard.correlation.abs().square()[..., None] * explained
        live = (heard.rows != 0).any(-1)
        return mean * heard.correlation[..., None], (weights * errors).sum(-1).clamp(min=0) * live

    def _draw(self, heard: _Heard, draws: int, generator: torch.Generator) -> Tensor:
        """`[B, R, S, M]`: a draw from the prior, moved by the error of what it would have given."""
        weights, filters, _ = self._posterior(heard)
        shape, device = (*heard.rows.shape[:2], draws), heard.rows.device
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
        chosen = torch.searchsorted(weights.detach().cumsum(-1), uniform.to(device))
        chosen = chosen.clamp(max=self.components - 1)

        def normal(*last: int) -> Tensor:
            drawn = torch.randn(
                *shape, *last, generator=generator, dtype=torch.cfloat, device="cpu"
            )
            return drawn.to(device, torch.complex128)

        old, new = (normal(2, self.antennas) @ self._roots()[chosen]).unbind(-2)
        noise = normal(heard.rows.shape[-1]) * safe_sqrt(heard.variance)[..., None, None]
        residual = heard.rows[:, :, None] - old @ heard.pilots[:, None] - noise
        filters = torch.take_along_dim(filters, chosen[..., None, None], 2)
        old = old + (residual[..., None] * filters).sum(-2)
        rho = heard.correlation[..., None, None]
        drawn = rho * old + safe_sqrt((1 - rho.abs().square()).clamp(min=0)) * new
        return drawn * (heard.rows != 0).any(-1)[..., None, None]

    def _chunks(self, whole: _Heard, draws: int) -> Iterator[_Heard]:
        batch, rows, length = whole.rows.shape
        shared = whole.variance.numel() == 1 and len(whole.pilots) == 1
        each = self.components * (1 if shared else length) + draws * self.antennas
        step = max(_CHUNK_ENTRIES // (rows * each * max(self.antennas, length)), 1)
        for start in range(0, max(batch, 1), step):
            yield _Heard(*(x if len(x) == 1 else x[start : start + step] for x in whole))

    def _checked(
        self,
        given: ArrayLike,
        variance: ArrayLike,
        pilots: ArrayLike | None,
        correlation: ArrayLike,
    ) -> tuple[Tensor, _Heard]:
        heard, antennas = self._complex("heard", given), self.antennas
        if tracing.readable(self.weights) and not self.weights.any():
            raise ValueError("this MixturePrior has learned nothing yet; call fit(rows) first")
        matrix = identity(antennas, heard) if pilots is None else self._complex("pilots", pilots)
        if (
            heard.ndim < 3
            or 0 in heard.shape[-3:]
            or matrix.shape[-2:] != (antennas, heard.shape[-1])
        ):
            raise ValueError(
                f"heard must be [..., K, N, L] and pilots [M, L], with M={antennas}, and L = M "
                f"without pilots; got {tuple(heard.shape)} and "
                f"{None if pilots is None else tuple(matrix.shape)}"
            )
        users = heard.shape[:-2]
        v = checks.real_tensor("variance", variance, users, heard)
        rho = self._complex("correlation", correlation, anywhere=True)
        if tracing.readable(rho) and (rho.abs() > 1 + 1e-5).any():
            raise ValueError("correlation must be at most 1 in magnitude")
        try:
            rho, matrix = rho.expand(users), matrix.expand(*users[:-1], *matrix.shape[-2:])
        except RuntimeError:
            raise ValueError(
                f"correlation {tuple(rho.shape)} and pilots {tuple(matrix.shape)} must broadcast "
                f"to [..., K] and [..., M, L], as heard {tuple(heard.shape)} has them"
            ) from None

        def flat(tensor: Tensor, own: int) -> Tensor:
            batch = tensor.shape[:-own]
            if all(tensor.stride(axis) == 0 or size == 1 for axis, size in enumerate(batch)):
                return (
                    tensor[(0,) * len(batch)][None]
                    if batch.numel()
                    else tensor.flatten(0, -own - 1)
                )
            return tensor.flatten(0, -own - 1)

        def by_row(values: Tensor) -> Tensor:
            values = flat(values, 1)
            shared = values.stride(1) == 0 or values.shape[1] == 1
            return values[:, :1] if shared else values.repeat_interleave(heard.shape[-2], 1)

        rows = heard.reshape(users[:-1].numel(), math.prod(heard.shape[-3:-1]), heard.shape[-1])
        wide = torch.complex128
        parts = rows.to(wide), by_row(v).double(), by_row(rho).to(wide), flat(matrix, 2).to(wide)
        whole = _Heard(*parts)
        if tracing.readable(heard) and tracing.readable(v) and tracing.readable(matrix):
            self._warn_of_another_scale(
                whole, len(heard) * users[-1] if len(users) > 1 else users[-1]
            )
        return heard, whole

    @torch.no_grad()
    def _warn_of_another_scale(self, heard: _Heard, users: int) -> None:
        """Warn if the rows are far stronger than the strongest component, or far weaker than the
        weakest. Fading alone explains more of that if they belong to few `users`."""
        energies, weights = self.roots.double().square().sum((1, 2, 3)), self.weights.double()
        roots = (self._roots() * weights.sqrt()[:, None, None]).flatten(0, 1)
        seen = (heard.pilots.conj() * (roots.mH @ roots @ heard.pilots)).real.sum(-2)
        gain = seen.mean(-1, keepdim=True) / (weights @ energies)  # of the pilots, [B, 1]
        power = heard.rows.abs().square().mean(-1)
        ratios = [(power / or_one(gain * x + heard.variance)).sum() for x in energies.aminmax()]
        weak, strong = (torch.stack(ratios) / (power > 0).sum()).tolist()
        margin = 3 * 1000 ** (1 / max(users, 1))
        if weak < 1 / margin or strong > margin:
            warnings.warn(
                f"what is heard is far {'stronger' if strong > margin else 'weaker'} than the "
                "channels that this prior was fitted to, so its estimates are poor; fit it to "
                "channels in the same units, and with the same path loss",
                stacklevel=4,
            )

    def _complex(self, name: str, value: ArrayLike, anywhere: bool = False) -> Tensor:
        tensor = checks.as_tensor(name, value)
        if isinstance(value, Tensor) and tensor.device != self.weights.device and not anywhere:
            raise ValueError(
                f"{name} is on {tensor.device} but the prior is on {self.weights.device}; move "
                "one with .to(device)"
            )
        checks.check_finite(name, tensor)
        return tensor.to(self.weights.device, checks.complex_dtype(tensor.dtype))

    def _training_rows(self, rows: ArrayLike) -> Tensor:
        data = self._complex("rows", rows, anywhere=True)
        if data.shape[-1:] != (self.antennas,):
            raise ValueError(
                f"rows must be [..., M] with M={self.antennas}, got {tuple(data.shape)}"
            )
        data = data.reshape(-1, self.antennas)
        data = data[(data != 0).any(-1)].to(torch.complex128)
        if len(data) < self.components:
            raise ValueError(
                f"{len(data)} non-zero rows are too few for {self.components} components; give "
                "some hundred rows for each, or use fewer components"
            )
        return data


def _generator(seed: int) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(checks.check_count("seed", seed, 0, 2**63 - 1))


def _outer(rows: Tensor) -> Tensor:
    """Each `h^H h`, as a real row: sums and quadratic forms are then one real product."""
    return torch.view_as_real(rows.conj()[:, :, None] * rows[:, None]).flatten(1)


def _maximised(
    parts: tuple[Tensor, ...], shares: Iterator[Tensor], white_rows: float
) -> tuple[Tensor, Tensor]:
    """The weights, and the covariances' Cholesky factors."""
    size, counts, sums = (
        parts[0].shape[-1],
        parts[0].real.new_zeros(()),
        parts[0].real.new_zeros(()),
    )
    for part, share in zip(parts, shares, strict=True):
        counts, sums = counts + share.sum(0), sums + share.T @ _outer(part)
    scatter = torch.view_as_complex(sums.unflatten(1, (size, size, 2)))
    energy = scatter.diagonal(0, -2, -1).real.mean(-1)
    level = torch.where(counts > 1e-3, energy / counts.clamp(min=1e-3), energy.sum() / counts.sum())
    counts = counts.clamp(min=1e-3)
    loading = level * (_FLOOR * counts + white_rows)
    covariances = lifted(scatter, loading[:, None]) / (counts + white_rows)[:, None, None]
    return counts / counts.sum(), torch.linalg.cholesky_ex(covariances).L


def _responsibilities(
    parts: tuple[Tensor, ...], weights: Tensor, factors: Tensor
) -> Iterator[Tensor]:
    inverses = torch.view_as_real(torch.cholesky_inverse(factors).resolve_conj()).flatten(1)
    scores = weights.log() - 2 * factors.diagonal(0, -2, -1).real.log().sum(-1)
    for part in parts:
        yield (scores - _outer(part) @ inverses.T).softmax(-1)
