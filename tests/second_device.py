"""A second device on a CPU, which refuses what CUDA would refuse.

Its tensors are ordinary ones whose storage is marked. They report the device "cpu:1".
"""

import weakref
from contextlib import contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

SECOND = torch.device("cpu", 1)
_marked = weakref.WeakSet()
# As on CUDA, these take tensors of both devices, or only look at them.
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "_parse_to"}
_LEAVE_TORCH = {"numpy", "__array__"}


def _is_there(tensor):
    return tensor.untyped_storage() in _marked


def _tensors(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.stated = torch.device(device)

    @property
    def device(self):
        return self.stated


def _destination(name, args, kwargs):
    """True for the second device, False for the first, and None if the call names none."""
    if name == "cpu":
        return False
    for stated in (kwargs.get("device"), *(args[1:] if name == "to" else ())):
        if isinstance(stated, Tensor):
            return _is_there(stated)
        if isinstance(stated, str | torch.device):
            return torch.device(stated) == SECOND
    return _is_there(args[0]) if name.startswith("new_") else None


class _Rules(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if function == Tensor.device.__get__:
            return SECOND if _is_there(args[0]) else function(*args)
        given, destination = _tensors((args, kwargs)), _destination(name, args, kwargs)
        there = any(map(_is_there, given)) if destination is None else destination
        assert not (there and name in _LEAVE_TORCH), "NumPy cannot read the second device"
        if generator := kwargs.get("generator"):
            assert (generator.device == SECOND) == there, f"{name} got another device's generator"
        if there and destination is None and name not in _MAY_MIX:
            checked = given
            if name in ("__getitem__", "__setitem__"):  # Indices may stay on the CPU.
                assert _is_there(args[0]), "a CPU tensor was indexed from the second device"
                checked = _tensors(args[2:])
            assert all(_is_there(t) or not t.ndim for t in checked), f"{name} mixes two devices"
        result = function(*args, **kwargs)
        if name in _MAY_MIX or (name == "__get__" and not isinstance(result, Tensor)):
            return result
        if destination is not None and isinstance(result, Tensor):
            storage = result.untyped_storage()
            is_view = any(storage is tensor.untyped_storage() for tensor in given)
            if is_view and _is_there(result) != destination:
                result = result.clone()
        if there:
            _marked.update(tensor.untyped_storage() for tensor in _tensors(result))
        return result


@contextmanager
def second_device():
    with mock.patch.object(torch, "Generator", _Generator), _Rules():
        yield SECOND
