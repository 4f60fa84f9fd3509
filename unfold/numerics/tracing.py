"""What PyTorch is doing to a call: tracing it, transforming it, or just running it."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

_MODES = torch._C._TorchDispatchModeKey


def symbolic() -> bool:
    """Whether tensors stand for other values too, as under compile, export or `torch.func`."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_tracing_state() is not None
        or torch._C._get_dispatch_mode(_MODES.PROXY) is not None
        or torch._C._get_dispatch_mode(_MODES.FAKE) is not None
    )


def readable(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values; on a GPU, that waits for it."""
    if symbolic() or tensor.is_meta or isinstance(tensor, torch._subclasses.FakeTensor):
        return False
    return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def visible(tensor: Tensor) -> bool:
    """Whether the tensor is `readable` without waiting for a device."""
    return tensor.is_cpu and readable(tensor)


def tracked(*tensors: Tensor) -> bool:
    """Whether a derivative with respect to these tensors may be taken, now or from a trace."""
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return recorded or symbolic() or forward_ad._current_level >= 0


def plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary CPU data, on which foreign code may work unseen by PyTorch."""
    if symbolic() or forward_ad._current_level >= 0 or torch._C._len_torch_dispatch_stack():
        return False
    return all(
        type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.is_cpu
        and not torch._C._functorch.is_legacy_batchedtensor(tensor)
        for tensor in tensors
    )
