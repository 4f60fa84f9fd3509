"""Makes links known to PyTorch: as pytrees, and as what a `DataLoader` can stack."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.fx._pytree
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate, default_collate_fn_map

from unfold.downlink.layout import ClusterSizes
from unfold.downlink.link import Downlink
from unfold.downlink.uncertain import Uncertain
from unfold.downlink.wideband import Wideband
from unfold.modem import Modem
from unfold.modem import describe as describe_modem
from unfold.modem import parse as parse_modem
from unfold.utilities import NAMED, WITH_NUMBERS, Utility, describe, parse


def stack(links: Sequence[Downlink], **_: Any) -> Downlink:
    """Join links of equal sizes along a new first batch axis."""
    first = links[0]
    for link in links:
        same = link.channel.shape == first.channel.shape and link.layout.sizes == first.layout.sizes
        same = same and link.utility == first.utility and link.modem == first.modem
        same = same and _constraint_shapes(link) == _constraint_shapes(first)
        if not same or (link.serving is None) != (first.serving is None):
            raise ValueError(
                f"cannot stack {first} and {link}, which differ in sizes, serving, objective or "
                "constraints; give the DataLoader batch_size=None, and let the data set yield "
                "whole batches"
            )
    names = dict.fromkeys(name for link in links for name in link.tensors())
    tensors = {name: torch.stack([getattr(link, name) for link in links]) for name in names}
    level = max(link.precision for link in links)
    known = [link.layout.known_sizes for link in links]
    sizes = ClusterSizes.covering(filter(None, known)) if all(known) else None
    layout = first.layout.with_serving(sizes, all(link.layout.cellular for link in links))
    return Downlink.assemble(tensors, layout, level, first.checked_utility, first.modem)


def _constraint_shapes(link: Downlink) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in link.constraint_tensors().items()}


def stack_bands(bands: Sequence[Wideband], **_: Any) -> Wideband:
    _check_alike(bands, [(band.group, band.pooled) for band in bands])
    return Wideband.assemble(stack([band.link for band in bands]), bands[0].group, bands[0].pooled)


def stack_beliefs(beliefs: Sequence[Uncertain], **_: Any) -> Uncertain:
    _check_alike(beliefs, [(type(x.estimate), *x.errors, x.draws, x.seed) for x in beliefs])
    first, level = beliefs[0], max(belief.precision for belief in beliefs)
    estimate = default_collate([belief.estimate for belief in beliefs])
    errors = default_collate([belief.errors for belief in beliefs])
    return Uncertain.assemble(estimate, errors, first.draws, first.seed, level)


def _check_alike(links: Sequence[object], settings: list[tuple]) -> None:
    for link, own in zip(links, settings, strict=True):
        if own != settings[0]:
            raise ValueError(
                f"cannot stack {links[0]} and {link}, which differ in their settings; give the "
                "DataLoader batch_size=None, and let the data set yield whole batches"
            )


# Each gives the children by name, and the settings.
Parts = tuple[dict[str, Any], tuple]


def _link_parts(link: Downlink) -> Parts:
    utility = () if link.checked_utility is None else (link.checked_utility,)
    objective = utility if link.modem is None else (link.checked_utility, link.modem)
    return link.tensors(), (*link.layout.sizes, link.layout.cellular, *objective)


def _band_parts(band: Wideband) -> Parts:
    return {"link": band.link}, (band.group, band.pooled)


def _belief_parts(belief: Uncertain) -> Parts:
    return {"estimate": belief.estimate, **belief.errors}, (belief.draws, belief.seed)


def _link(children: dict[str, Any], settings: tuple) -> Downlink:
    return Downlink.assemble(children, settings[:4], None, *settings[4:])


def _band(children: dict[str, Any], settings: tuple) -> Wideband:
    return Wideband.assemble(children["link"], *settings)


def _belief(children: dict[str, Any], settings: tuple) -> Uncertain:
    return Uncertain.assemble(children.pop("estimate"), children, *settings)


def _dumped(utility: Utility | Modem) -> dict[str, str]:
    if isinstance(utility, Modem):
        return {"modem": describe_modem(utility)}
    if "." in (name := describe(utility)).partition(":")[0]:
        raise TypeError("a link with a utility of your own is code, which cannot be serialised")
    return {"utility": name}


def _loaded(entry: dict[str, str]) -> object:
    if "modem" in entry:
        return parse_modem(entry["modem"])
    if entry["utility"].partition(":")[0] not in WITH_NUMBERS and entry["utility"] not in NAMED:
        raise ValueError(f"a serialised link has the unknown utility {entry['utility']!r}")
    return parse(entry["utility"])


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _register(kind: type, parts: Callable[[Any], Parts], build: Callable[..., Any]) -> None:
    def flatten(link: Any) -> tuple[list[Any], Any]:
        children, settings = parts(link)
        return list(children.values()), (tuple(children), settings)

    def flatten_with_keys(link: Any) -> tuple[list[tuple[Any, Any]], Any]:
        leaves, context = flatten(link)
        return list(zip(map(_pytree.GetAttrKey, context[0]), leaves, strict=True)), context

    def unflatten(leaves: Any, context: Any) -> Any:
        return build(dict(zip(context[0], leaves, strict=True)), context[1])

    _pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"unfold.{kind.__name__}",
        to_dumpable_context=lambda context: json.dumps(context, default=_dumped),
        from_dumpable_context=lambda text: _tuples(json.loads(text, object_hook=_loaded)),
        flatten_with_keys_fn=flatten_with_keys,
    )
    torch.fx._pytree.register_pytree_flatten_spec(kind, lambda link, _: flatten(link)[0])


def register() -> None:
    _register(Downlink, _link_parts, _link)
    _register(Wideband, _band_parts, _band)
    _register(Uncertain, _belief_parts, _belief)
    default_collate_fn_map.update(
        {Downlink: stack, Wideband: stack_bands, Uncertain: stack_beliefs}
    )
