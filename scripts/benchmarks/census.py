"""Count what torch is asked to do.

An operation is a call of one of torch's kernels, other than a view. A host sync is a call that
reads a result back, and so would wait for a GPU.
"""

from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

READS = {"_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select"}
CHECKED = {"_linalg_check_errors", "_linalg_eigh", "linalg_eigh"}  # these read back a status


class Census(TorchDispatchMode):
    """Counts operations and host syncs, and notes the largest tensor."""

    operations = syncs = largest = 0

    def __enter__(self):
        tolist = torch.Tensor.tolist  # it reads back without passing the dispatcher

        def counted(tensor):
            self.syncs += 1
            return tolist(tensor)

        self.counting_tolist = patch.object(torch.Tensor, "tolist", counted)
        self.counting_tolist.start()
        return super().__enter__()

    def __exit__(self, *error):
        self.counting_tolist.stop()
        return super().__exit__(*error)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        name = function.__name__.split(".")[0]
        by_mask = name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.operations += name == "to" or not function.is_view
        self.syncs += name in READS or name in CHECKED or by_mask
        self.largest = max(self.largest, result.numel() if torch.is_tensor(result) else 0)
        return result
