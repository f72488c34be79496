"""Two GPUs for a machine without any. `install` it before Sionna is imported.

The data stay in the host's memory, and each storage remembers the device that it is meant to be on.
Torch's rules for devices are enforced: operands share one, and NumPy reads only the CPU.
"""

import weakref
from contextlib import nullcontext
from types import SimpleNamespace

import torch
import torch._dynamo  # it looks for CUDA while it loads
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from triton.runtime.interpreter import GridExecutor

CPU, COUNT, MEMORY = torch.device("cpu"), 2, 2**33
_PROPERTIES = {"device": lambda d: d, "is_cuda": lambda d: True, "is_cpu": lambda d: False}
_ANYWHERE = ("copy_", "expand_as", "_has_compatible_shallow_copy_type", "__set__", "__deepcopy__")
_places = weakref.WeakKeyDictionary()
_RealGenerator = torch.Generator


def _named(device):
    device = torch.device(device)
    return torch.device("cuda:0") if device == torch.device("cuda") else device


def place(x):
    with torch._C.DisableTorchFunction():
        try:
            return _places.get(x.untyped_storage(), CPU)
        except (RuntimeError, NotImplementedError):  # a wrapper of `torch.func`
            return CPU


def _put(x, device):
    if device != CPU:
        _places[x.untyped_storage()] = device
    return x


def _tensors(*trees):
    leaves = (
        x for leaf in tree_leaves(trees) for x in (leaf if isinstance(leaf, tuple) else [leaf])
    )
    return [x for x in leaves if isinstance(x, torch.Tensor)]


def _common(name, tensors):
    """A scalar on the CPU goes with any device, as does an index."""
    used = {place(x) for x in tensors if x.dim() or place(x) != CPU}
    if name in ("__getitem__", "__setitem__"):
        indices = {place(x) for x in tensors[1:] if not (x.is_floating_point() or x.is_complex())}
        values = {
            place(x) for x in tensors if x.dim() and (x.is_floating_point() or x.is_complex())
        }
        used = {place(tensors[0]), *values} | indices - {CPU}
    if len(used) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}, got {used}")
    return next(iter(used), CPU)


def _moved(x, name, *args, copy=False, **keywords):
    if name != "to":
        args = ["cpu" if name == "cpu" else args[0] if args else "cuda"]
    device, dtype, *_ = torch._C._nn._parse_to(*args, **keywords)
    if args and isinstance(args[0], torch.Tensor):
        device = place(args[0])
    device = place(x) if device is None else _named(device)
    return _put(x.to(dtype or x.dtype, copy=copy or device != place(x)), device)


class _Devices(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            field, own = getattr(function.__self__, "__name__", ""), place(args[0])
            return (
                _PROPERTIES[field](own) if field in _PROPERTIES and own != CPU else function(*args)
            )
        if name in ("to", "cpu", "cuda"):
            return _moved(args[0], name, *args[1:], **kwargs)
        if name in ("numpy", "__array__") and place(args[0]) != CPU and not kwargs.get("force"):
            raise TypeError(f"can't convert {place(args[0])} device type tensor to numpy")
        inputs = _tensors(args, kwargs)
        if kwargs.get("device") is not None and name != "_parse_to":
            device, kwargs["device"] = _named(kwargs["device"]), CPU
        else:
            device = place(inputs[0]) if name in _ANYWHERE else _common(name, inputs)
        if getattr(kwargs.get("generator"), "place", device).type != device.type:
            raise RuntimeError(f"Expected a generator on {device}")
        result = function(*args, **kwargs)
        if name in ("as_tensor", "asarray") and place(result) != device:
            result = result.clone()
        for x in _tensors(result):
            _put(x, device)
        return result


class _Generator(_RealGenerator):
    def __new__(cls, device="cpu"):
        return _RealGenerator.__new__(cls)

    def __init__(self, device="cpu"):
        self.place = _named(device)


def _launch(self, *args, _real=GridExecutor.__call__, **keywords):
    if _common("a Triton kernel", _tensors(args)) == CPU:
        raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
    with torch._C.DisableTorchFunction():
        return _real(self, *args, **keywords)


def install():
    generators, autocast = tuple(_Generator("cuda") for _ in range(COUNT)), torch.autocast
    answers = {
        "is_available": True,
        "device_count": COUNT,
        "current_device": 0,
        "is_current_stream_capturing": False,
        "get_device_name": "pretend GPU",
        "get_device_properties": SimpleNamespace(total_memory=MEMORY),
        "device": nullcontext(),
        **dict.fromkeys(("memory_allocated", "max_memory_allocated"), 0),
        **dict.fromkeys(("init", "synchronize", "reset_peak_memory_stats", "manual_seed_all")),
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.default_generators = generators
    torch.cuda.get_rng_state = lambda index: generators[index].get_state()
    torch.cuda.set_rng_state = lambda state, index: generators[index].set_state(state)
    torch.autocast = lambda kind, **keywords: autocast("cpu", **keywords)
    torch.Generator, GridExecutor.__call__ = _Generator, _launch
    _Devices().__enter__()
