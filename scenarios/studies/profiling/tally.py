"""Counts what a call asks of a device: launches, reads by the host, and memory."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from ...rows import Row

_FREE = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view")  # they launch nothing
_SENT = "lift_fresh"  # an array of the host's becomes a tensor, which is then copied to the device
# The host waits for these: for the result, for its size, or for a sign of failure.
# In inference mode an operator keeps its public name, so both names are listed.
_WAITING = (
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "_linalg_check_errors"),
    *("_linalg_eigh", "linalg_eigh", "linalg_inv", "linalg_inv_ex", "cholesky_inverse"),
)


def _tensors(tree: object) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


class LaunchCounter(TorchDispatchMode):
    """Counts Torch's operators but for views, and Triton's kernels.

    Bytes are in units of those of h.
    """

    def __init__(self, h: Tensor) -> None:
        super().__init__()
        self.row = dict.fromkeys(
            ("launches", "host_reads", "h_hat_reads", "all_reads", "largest", "peak"), 0.0
        )
        self._start = h.data_ptr()
        self._size = h.nbytes
        self._held = 0  # bytes that the call has taken, and not yet given back

    def _read(self, addresses: np.ndarray | int, each: int) -> None:
        inside = (addresses >= self._start) & (addresses < self._start + self._size)
        self.row["h_hat_reads"] += float(np.sum(inside)) * each / self._size
        self.row["all_reads"] += np.size(addresses) * each / self._size

    def _hold(self, size: int) -> None:
        self._held += size
        self.row["peak"] = max(self.row["peak"], self._held / self._size)

    def _note_results(self, results: list[Tensor], inputs: list[Tensor]) -> None:
        old = {x.untyped_storage().data_ptr() for x in inputs}
        for x in results:
            self.row["largest"] = max(self.row["largest"], x.nbytes / self._size)
            if (storage := x.untyped_storage()).data_ptr() not in old:
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())

    def __torch_dispatch__(
        self,
        function: OpOverload,
        _: object,
        args: tuple[object, ...] = (),
        kwargs: Row | None = None,
    ) -> object:
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        self.row["host_reads"] += name in _WAITING
        self.row["launches"] += name == _SENT
        if not function.is_view and (results := _tensors(result)):
            inputs = _tensors((args, kwargs))
            self._note_results(results, inputs)
            if name not in _FREE:
                self.row["launches"] += 1
                for x in inputs:
                    self._read(x.data_ptr(), min(x.nbytes, x.untyped_storage().nbytes()))
        return result

    def _counted(self, function: Callable[..., object], key: str) -> Callable[..., object]:
        def run(*args: object, **kwargs: object) -> object:
            before = dict(self.row)
            with _disable_current_modes():
                result = function(*args, **kwargs)
            self.row["host_reads"] = before["host_reads"]  # the interpreter has some of its own
            self.row[key] += 1
            return result

        return run

    def _watch_triton(self, stack: ExitStack) -> None:
        from triton.runtime.interpreter import GridExecutor, InterpreterBuilder, TensorHandle

        load = InterpreterBuilder.create_masked_load

        def loading(
            builder: InterpreterBuilder, pointers: TensorHandle, mask: TensorHandle, *rest: object
        ) -> TensorHandle:
            wanted = np.broadcast_to(mask.data, pointers.data.shape).astype(bool)
            self._read(pointers.data[wanted], pointers.get_element_ty().primitive_bitwidth // 8)
            return load(builder, pointers, mask, *rest)

        launching = self._counted(GridExecutor.__call__, "launches")
        stack.enter_context(patch.object(InterpreterBuilder, "create_masked_load", loading))
        stack.enter_context(patch.object(GridExecutor, "__call__", launching))

    @contextmanager
    def watching(self) -> Iterator[None]:
        plain = Tensor.numpy
        forced = self._counted(plain, "host_reads")

        def as_array(x: Tensor, force: bool = False) -> object:
            return forced(x, force=True) if force else plain(x)  # only the first takes a GPU's

        with ExitStack() as stack:
            for name in ("tolist", "cpu"):
                reading = self._counted(getattr(Tensor, name), "host_reads")
                stack.enter_context(patch.object(Tensor, name, reading))
            stack.enter_context(patch.object(Tensor, "numpy", as_array))
            if find_spec("triton"):
                self._watch_triton(stack)
            with self:
                yield


@contextmanager
def as_if_on_a_gpu() -> Iterator[None]:
    """Our blocks take the CPU's tensors for a GPU's, which Triton's interpreter then serves."""
    with patch.multiple(Tensor, is_cpu=False, is_cuda=True):
        yield


def count(
    call: Callable[..., object], *inputs: Tensor, h: Tensor | None = None, as_gpu: bool = False
) -> Row:
    """Count in a second call, so that tables are in place.

    h is dense; by default the second input.
    """
    with as_if_on_a_gpu() if as_gpu else nullcontext():
        call(*inputs)
        with (tally := LaunchCounter(inputs[1] if h is None else h)).watching():
            call(*inputs)
    return tally.row
