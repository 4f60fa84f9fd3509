"""What a method is told of a batch. The views here read its true channel only if they say so."""

from typing import Any, NamedTuple

from unfold import priors
from unfold.channels import Batch, error_as_noise
from unfold.channels.batch import as_band
from unfold.channels.observation import mean_power
from unfold.downlink import Downlink, Link, Uncertain, Wideband
from unfold.experiments.bounds import Bounds
from unfold.modem import Modem
from unfold.priors import MixturePrior
from unfold.priors.beliefs import unfiltered_belief
from unfold.utilities import RateFunction

DRAWS = 32


class Posing(NamedTuple):
    """How the channels of a scenario or a file become the problems that methods are given."""

    group: int | None = None  # subcarriers to a precoder, along the last batch axis
    utility: RateFunction | None = None
    draws: int | None = None  # of a belief, which takes the place of the estimate
    prior: MixturePrior | None = None
    modem: Modem | None = None
    bounds: Bounds = Bounds()

    @property
    def shared(self) -> bool:
        """Whether several channels share a precoder, which the uplink ascent cannot serve."""
        return (self.group or 1) > 1 or bool(self.draws)

    def __call__(self, batch: Batch, seed: int = 0) -> Batch:
        if self.bounds:
            batch = batch.with_links(self.bounds)
        if self.utility is not None:
            batch = batch.with_links(lambda link: link.with_utility(self.utility))
        if self.modem is not None:
            batch = batch.with_links(lambda link: link.with_modem(self.modem))
        group = self.group
        posed = batch.with_links(lambda link: as_band(link, group)) if group else batch
        if not self.draws:
            return posed
        if batch.variance is None:
            raise ValueError(
                "draws need an estimate whose error is known: a scenario's estimation_error_db, "
                "speed_kmh or pilots, or a file's estimate with its error variance"
            )
        belief = priors.belief(batch, group, prior=self.prior, draws=self.draws, seed=seed)
        return posed.replace(estimate=belief, raw=posed.estimate)


def paired(estimate: Link, truth: Link) -> Batch:
    """A loader's pair. A band, a utility, a modem or constraints of either hold for both."""
    if isinstance(truth, Uncertain):
        raise TypeError(
            "a belief's own draws cannot score a precoder; let the loader yield (belief, truth)"
        )
    inner = estimate.estimate if isinstance(estimate, Uncertain) else estimate
    if isinstance(inner, Wideband) and isinstance(truth, Downlink) and truth.batch_shape:
        truth = as_band(truth, inner.group, inner.pooled)
    one, other = ((tuple(x.channel.shape), x.precoder_shape) for x in (estimate, truth))
    if one != other:
        raise ValueError(
            f"the estimate has a channel {one[0]} and precoders {one[1]}, but the truth has "
            f"{other[0]} and {other[1]}; lay both out alike"
        )
    if (utility := truth.utility or estimate.utility) is not None:
        estimate, truth = estimate.with_utility(utility), truth.with_utility(utility)
    if (modem := truth.modem or estimate.modem) is not None:
        estimate, truth = estimate.with_modem(modem), truth.with_modem(modem)
    if constraints := truth.constraints or estimate.constraints:  # each may have its own probes
        estimate, truth = (
            x if x.constraints else x.with_constraints(constraints) for x in (estimate, truth)
        )
    return Batch(truth, estimate)


def is_band(link: Link) -> bool:
    return len(link.precoder_shape) > 2


def is_shared(link: Link) -> bool:
    return isinstance(link, Uncertain) or (isinstance(link, Wideband) and link.group > 1)


def states_error(batch: Batch) -> bool:
    return batch.variance is not None or isinstance(batch.estimate, Uncertain)


def given(batch: Batch) -> Link:
    return batch.estimate


def exact(batch: Batch) -> Link:
    """The true channel."""
    return batch.link


def as_true(batch: Batch) -> Link:
    """The estimate, and nothing of its error."""
    if batch.raw is not None:
        return batch.raw
    return batch.estimate.estimate if isinstance(batch.estimate, Uncertain) else batch.estimate


def has_prior(batch: Batch) -> bool:
    """Whether the methods are given a prior's draws."""
    belief = batch.estimate
    return batch.raw is not None and isinstance(belief, Uncertain) and belief.deviations is not None


def centre(batch: Batch) -> Link:
    band = as_true(batch)
    assert isinstance(band, Wideband)
    return band.centre()


def as_noise(batch: Batch) -> Link:
    """The estimate, with its error counted as noise. An unstated error is read off the truth."""
    link, band = error_as_noise(_flat(batch)), batch.link
    return as_band(link, band.group, band.pooled) if isinstance(band, Wideband) else link


def over_draws(batch: Batch) -> Link:
    """A belief for independent entries, whichever belief the other methods are given; or the one
    of a loader, which states no other error. An unstated error is read off the truth."""
    if batch.raw is None and isinstance(belief := batch.estimate, Uncertain):
        if belief.deviations is not None or belief.draws >= DRAWS:
            return belief
        return Uncertain(
            belief.estimate, belief.variance, covariance=belief.covariance, draws=DRAWS
        )
    if isinstance(band := batch.link, Wideband):
        return unfiltered_belief(_flat(batch), band.group, band.pooled, DRAWS)
    return priors.belief(_flat(batch), draws=DRAWS)


def after_wiener(batch: Batch) -> Link:
    """A belief that learns each user's covariance from the band, as `over_draws` does not."""
    band: Any = batch.link
    return priors.belief(_flat(batch), band.group, pooled=band.pooled, draws=DRAWS)


def _flat(batch: Batch) -> Batch:
    """The batch without band or belief, and with the variance of its error."""
    flat = batch.replace(estimate=as_true(batch), raw=None)
    flat = flat.with_links(lambda band: band.link) if is_band(batch.link) else flat
    if batch.variance is not None:
        return flat
    transmitters = batch.link.transmitters
    if isinstance(belief := batch.estimate, Uncertain):
        errors = belief.sample() - belief.channel.unsqueeze(-4)
        return flat.replace(variance=mean_power(errors, transmitters, False).mean(-3))
    errors = flat.estimate.channel - flat.link.channel
    return flat.replace(variance=mean_power(errors, transmitters, is_band(batch.link)))
