"""A pytest plugin that stands in for a GPU: `pytest -p second_device`.

It runs the tests that take `device` on a second device. That one computes on the CPU, but keeps
CUDA's rules: its tensors do not mix with the CPU's, and do not turn into NumPy arrays. It shows
where tensors are, and nothing of CUDA's numbers or speed. Registering a device cannot be undone,
so this needs a process of its own.
"""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "second"
REGISTER = getattr(backend_registration, "_setup_privateuseone_for_python_backend", None)
HAS_FLOAT64 = True  # a test may switch this off, to stand in for an Apple GPU
TRANSFERS = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # these take the CPU's indices


class Remote(torch.Tensor):
    """A tensor that claims to be on the second device. Its values are in `local`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, local):
        if local.dtype == torch.float64 and not HAS_FLOAT64:
            raise TypeError(f"Cannot convert a tensor to float64, which {NAME} does not support.")
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, local.shape, dtype=local.dtype, device=f"{NAME}:0", **layout
        )
        remote.local = local
        return remote

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})

    def __setattr__(self, name, value):
        super().__setattr__(name, value)
        if name == "data":
            self.local = value.local

    def __deepcopy__(self, memo):
        twin = Remote(self.local.clone())
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin

    def __repr__(self):
        return f"Remote({self.local})"

    def tolist(self):
        return self.local.tolist()


def _is_second(device):
    return device is not None and torch.device(device).type == NAME


def _check_placement(operator, args, tensors):
    """As on CUDA, a number from the CPU may join an operation, but may not receive its result."""
    name = operator.overloadpacket.__name__
    strays = [t for t in tensors if not isinstance(t, Remote)]
    if name in TRANSFERS or len(strays) == len(tensors):
        return
    if name in INDEXING and isinstance(args[0], Remote):
        indices = {id(index) for index in args[1]}
        strays = [t for t in strays if id(t) not in indices]
    written = name.endswith("_") and any(t is args[0] for t in strays)
    if written or any(t.ndim for t in strays):
        raise RuntimeError(f"{operator} got tensors on two devices, {NAME}:0 and cpu.")


def _dispatch(operator, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    target, from_second = kwargs.get("device"), any(isinstance(t, Remote) for t in tensors)
    if not from_second and not _is_second(target):
        return operator(*args, **kwargs)
    with _Operators():  # inference mode hands over whole what autograd would have taken apart
        in_parts = operator.decompose(*args, **kwargs)
    if in_parts is not NotImplemented:
        return in_parts
    _check_placement(operator, args, tensors)
    if from_second and kwargs.get("dtype") == torch.float64 and not HAS_FLOAT64:
        raise TypeError(f"{NAME} cannot convert to float64, even on the way to another device.")

    local_args, local_kwargs = tree_map_only(Remote, lambda t: t.local, (args, kwargs))
    if _is_second(target):
        local_kwargs["device"] = torch.device("cpu")
    result = operator(*local_args, **local_kwargs)
    if target is not None and not _is_second(target):
        return result
    given = {id(t.local if isinstance(t, Remote) else t): t for t in tensors}

    def wrap(local):
        if operator._schema.is_mutable and id(local) in given:
            return _resized(given[id(local)])
        # A view is an inference tensor if its base is one, whatever the mode.
        inference = args[0].is_inference() if operator.is_view else local.is_inference()
        with torch.inference_mode(inference):
            return Remote(local)

    return tree_map_only(torch.Tensor, wrap, result)


def _resized(tensor):
    """After an operation in place, which may have changed the shape."""
    if isinstance(tensor, Remote) and tensor.shape != tensor.local.shape:
        with torch.inference_mode(tensor.is_inference()):
            tensor.data = Remote(tensor.local)
    return tensor


class _Operators(TorchDispatchMode):
    """Catches the operations that have no `Remote` among their inputs, such as factories."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """torch turns Python numbers and lists into tensors where no dispatch mode sees it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        first = args[0] if args else None
        if function is torch.Tensor.new_tensor and isinstance(first, Remote):
            function, args = torch.tensor, args[1:]
            kwargs = {"dtype": first.dtype, "device": first.device} | kwargs
        if function in (torch.tensor, torch.as_tensor) and _is_second(kwargs.get("device")):
            device, learns = kwargs.pop("device"), kwargs.pop("requires_grad", False)
            if not isinstance(args[0], Remote):
                kwargs["device"] = "cpu"
            moved = function(*args, **kwargs).to(device)
            return moved.requires_grad_() if learns else moved
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            args = _with_tensors(*args) if isinstance(first, Remote) else args
        return function(*args, **kwargs)


def _with_tensors(tensor, index, *value):
    """The arguments of indexing, with tensors in place of lists and of a number to assign."""
    parts = index if isinstance(index, tuple) else (index,)
    index = tuple(
        torch.tensor(p, dtype=None if p else torch.long, device="cpu") if isinstance(p, list) else p
        for p in parts
    )
    if value and not isinstance(value[0], torch.Tensor):
        value = (torch.tensor(value[0], dtype=tensor.dtype, device="cpu").to(tensor.device),)
    return tensor, index, *value


def pytest_configure():
    if REGISTER is None:
        raise pytest.UsageError("This release of torch cannot register a device from Python.")
    REGISTER(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
    torch.autograd.set_multithreading_enabled(False)  # the modes belong to this thread


def pytest_collection_modifyitems(items):
    """The stand-in cannot follow a test into other threads, or under autocast."""
    takers = [item for item in items if "device" in item.fixturenames]
    items[:] = [item for item in takers if not item.get_closest_marker("real_device")]


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup(fixturedef, request):
    if fixturedef.argname == "device":
        request.param = f"{NAME}:0"


@pytest.fixture(autouse=True, scope="session")
def second_device():
    with _Literals(), _Operators():
        yield
