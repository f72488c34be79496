"""Runs a replacement as one operator within a graph of `torch.compile`.

A break in the graph would change the random numbers: Sionna draws from one generator while it is
traced, and from another while it is not. So where the operator cannot serve, Sionna's code is
traced.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol
from weakref import ref

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import has_static_value

from ...receivers.torch.dispatch import NOT_IN_CUDA_GRAPHS
from ...receivers.torch.memory import needs_gradient
from ...receivers.torch.selftest import running
from ..framework import Block
from .serving import Replacement
from .swap import Declined, Function, Result, Swap, Trial, decline_if, tensors_of

_TRACED = "torch.compile traces Sionna's code, once for each graph, since"
_TAKES_BLOCKS = torch.__version__ >= "2.13"  # as arguments of a function that is not traced


class Patched(Protocol):
    """Lists what a graph needs of a `patching.Patch`."""

    swap: Swap
    original: Function
    function: Function

    def serves(self, block: Block | None) -> bool: ...
    def replacement(self, block: Block | None) -> Replacement: ...
    def count(self, block: Block | None, reason: str | None) -> None: ...


class _Form(NamedTuple):
    """Describes a tensor."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, x: Tensor) -> _Form:
        return cls(tuple(x.shape), tuple(x.stride()), x.dtype, x.device)

    def empty(self) -> Tensor:
        return torch.empty_strided(self.shape, self.strides, dtype=self.dtype, device=self.device)


class _Node(NamedTuple):
    """Describes one call within a graph."""

    patch: Patched
    block: Callable[[], Block] | None  # a weak reference
    arguments: tuple[object, ...]  # constants, and a `_Form` for each tensor
    keywords: tuple[str, ...]  # of the last arguments
    outputs: tuple[_Form, ...] = ()

    def call_with(self, tensors: list[Tensor]) -> Trial:
        remaining = iter(tensors)
        values = [next(remaining) if isinstance(x, _Form) else x for x in self.arguments]
        positional = len(values) - len(self.keywords)
        keywords = dict(zip(self.keywords, values[positional:], strict=True))
        block = [self.block()] if self.block else []
        return Trial((*block, *values[:positional]), keywords)


# A graph holds only numbers and strings, by which these are found.
_patches: list[Patched] = []
_nodes: dict[str, _Node] = {}


def register(patch: Patched) -> int:
    _patches.append(patch)
    return len(_patches) - 1


def _run(inputs: list[Tensor], name: str) -> list[Tensor]:
    """A compiler relies on the strides that it was told, and on outputs that share no memory."""
    node = _nodes[name]
    args, kwargs = node.call_with(inputs)
    results = tensors_of(node.patch.function(*args, **kwargs))
    taken = {x.untyped_storage().data_ptr() for x in inputs}
    outputs = []
    for x, form in zip(results, node.outputs, strict=True):
        is_own = x.untyped_storage().data_ptr() not in taken and not x.storage_offset()
        outputs.append(x if is_own and x.stride() == form.strides else form.empty().copy_(x))
        taken.add(x.untyped_storage().data_ptr())
    return outputs


_operator = torch.library.custom_op(
    "pjadmm::accelerated", _run, mutates_args=(), tags=NOT_IN_CUDA_GRAPHS
)
_operator.register_fake(lambda _, name: [form.empty() for form in _nodes[name].outputs])


def _why_tracer_objects(names: set[str]) -> str | None:
    """Say what in the tracer's state speaks against a call that reads attributes of these names.

    Torch tells it by private names only. If one is gone, tracing Sionna's code is always safe.
    """
    from torch._dynamo.symbolic_convert import InstructionTranslator

    tracer = InstructionTranslator.current_tx()
    if tracer.one_graph or getattr(tracer, "error_on_graph_break", False):
        return "it has fullgraph=True"  # such a graph may be meant to run without Python

    # What the traced code sets is only written once the graph has run.
    effects = tracer.output.side_effects
    pending = [*effects.store_attr_mutations.values()]
    pending += [x for x in effects.keepalive if type(x) is dict and effects.is_modified(effects[x])]
    return "the graph changes the block" if any(names & x.keys() for x in pending) else None


def _with_outputs(node: _Node, block: Block | None) -> _Node:
    """Find the forms of the outputs, from Sionna's own call on ones. It may raise `Declined`."""
    replacement = node.patch.replacement(block)
    decline_if(replacement.why_not(block) or _why_tracer_objects(replacement.names))
    ones = [x.empty().fill_(1) for x in node.arguments if isinstance(x, _Form)]
    args, kwargs = node.call_with(ones)
    replacement.prepared_for(args, kwargs, ones[0])
    has_gradients = torch.is_grad_enabled()
    with running(ones[0].device), torch.set_grad_enabled(has_gradients):
        outputs = tensors_of(node.patch.original(*args, **kwargs))
    if any(x.requires_grad for x in outputs):
        raise Declined("a gradient is needed")
    return node._replace(outputs=tuple(_Form.of(torch.empty_like(x)) for x in outputs))


@torch.compiler.assume_constant_result
def _new_node(
    number: int,
    block: Block | None,
    arguments: tuple[object, ...],
    keywords: tuple[str, ...],
    reason: str | None,
) -> str | None:
    """Name the operator's call, or give None if Sionna's code is to be traced. It is not traced."""
    patch = _patches[number]
    if not patch.serves(block):
        return None
    try:
        decline_if(patch.swap.why_traced or reason)
        node = _Node(patch, None if block is None else ref(block), arguments, keywords)
        node = _with_outputs(node, block)
    except Exception as error:
        patch.count(block, f"{_TRACED} {error}")
        return None
    # The compiler's cache on the disk knows a graph by this name.
    name = f"{patch.swap.title} {len(_nodes)} {[tuple(form) for form in node.outputs]}"
    _nodes[name] = node
    return name


def _is_constant(x: object) -> bool:
    if isinstance(x, Tensor):
        return _is_constant(x.shape) and _is_constant(x.stride())
    if isinstance(x, list | tuple):
        return all(_is_constant(each) for each in x)
    return x is None or isinstance(x, str | bool) or (isinstance(x, int) and has_static_value(x))


def as_operator(
    number: int,
    is_method: bool,
    may_leave_graph: bool,
    args: tuple[object, ...],
    kwargs: Mapping[str, object],
) -> Result | None:
    """Put the call into the graph that is being traced, or give None if Sionna's code must be."""
    if not _TAKES_BLOCKS:
        return None
    block = args[0] if is_method else None
    values = [*args[1 if is_method else 0 :], *kwargs.values()]
    tensors = [x for x in values if isinstance(x, Tensor)]
    reason = None
    if needs_gradient(*tensors):
        reason = "a gradient is needed"
    elif not (may_leave_graph and tensors and _is_constant(values)):
        reason = "its sizes are dynamic"
    arguments = () if reason else tuple(_Form.of(x) if isinstance(x, Tensor) else x for x in values)
    name = _new_node(number, block, arguments, tuple(kwargs), reason)
    if name is None:
        return None
    outputs = _operator(tensors, name)
    return outputs[0] if len(outputs) == 1 else tuple(outputs)
