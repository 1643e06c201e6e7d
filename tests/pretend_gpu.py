"""A GPU for machines without one. Its tensors are the CPU's, but must not mix with those.

Torch's own fake tensors hold no numbers, and a tick needs its costs.
"""

import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU = torch.device("cuda", 0)
_PROPERTIES = {"device": GPU, "is_cpu": False, "is_cuda": True}


def is_there(value):
    return getattr(value, "on_gpu", False)


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.on_gpu = torch.device(device).type == "cuda"


class _Devices(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name, own = dict(kwargs or {}), function.__name__, args and is_there(args[0])
        attribute = getattr(getattr(function, "__self__", None), "__name__", None)
        if own and name == "__get__" and attribute in _PROPERTIES:
            return _PROPERTIES[attribute]
        if own and name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy.")
        args, asked = _placed(name, args, kwargs)
        given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if name in ("__getitem__", "__setitem__") and own:  # indices may come from the host
            given = [leaf for leaf in given if leaf.is_floating_point() or is_there(leaf)]
        goes = any(map(is_there, given)) if asked is None else asked
        if name == "copy_":
            goes = bool(own)
        elif asked is None and goes and not name.startswith("new_") and name != "to":
            _check_together(given, name)
        if kwargs.get("generator") is not None and is_there(kwargs["generator"]) != goes:
            raise RuntimeError(f"The generator is of another device, in {name}.")
        result = function(*args, **kwargs)
        if asked is not None and asked != bool(own) and isinstance(result, torch.Tensor):
            result = result.clone() if given else result  # a transfer copies
        for leaf in tree_leaves(tuple(result) if isinstance(result, tuple) else result):
            if goes and isinstance(leaf, torch.Tensor):
                leaf.on_gpu = True
        return result


def _check_together(tensors, name):
    if any(each.ndim and not is_there(each) for each in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")


def _placed(name, args, kwargs):
    """The arguments for the CPU, and whether the GPU was asked for, if any device was."""
    asked = False if name == "cpu" else None
    if kwargs.get("device") is not None:
        asked, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
    if name == "to" and len(args) > 1 and isinstance(args[1], str | torch.device):
        asked, args = torch.device(args[1]).type == "cuda", (args[0], "cpu", *args[2:])
    return args, asked


@contextlib.contextmanager
def pretend_gpu():
    with (
        mock.patch("torch.accelerator.current_accelerator", lambda **_: GPU),
        mock.patch("torch.accelerator.device_count", lambda: 1),
        mock.patch("torch.Generator", _Generator),
        _Devices(),
    ):
        yield
