"""Move a scan's parts: to another device or precision, and out of a `DataLoader`'s worker."""

import logging
import pickle
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, one_line
from mrlr_torch.numerics import as_complex
from mrlr_torch.operators import Operator

log = logging.getLogger(__name__)


def converted(data: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Return `data.to(...)`, where a real type sets only the precision of complex data."""
    if not data.is_complex():
        return data.to(*args, **kwargs)
    probe = data.real.new_empty(0).to(*args, **kwargs)
    return data.to(probe.device, as_complex(probe).dtype)


def beside(values: Tensor | None, data: Tensor) -> Tensor | None:
    """Return real or complex values on the device of the data, and in their precision."""
    return None if values is None else converted(torch.as_tensor(values), data.device, data.real.dtype)


class OperatorInTransit:
    """An operator on its way to another process, where it is unpickled as the operator itself.

    Its functions and classes may be local ones, which `pickle` refuses, so cloudpickle takes over if it is
    installed. A failure is raised on arrival, since a worker's queue would drop it and leave the loader
    waiting for ever.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def __reduce__(self) -> tuple:
        try:
            from cloudpickle import dumps

            mend = "use num_workers=0"
        except ImportError:
            dumps = pickle.dumps
            mend = "run pip install cloudpickle, or use num_workers=0"
        try:
            return _arrive, (dumps(self.operator),)
        except Exception as error:
            return _refuse, (type(self.operator).__name__, one_line(error), mend)


def _arrive(pickled: bytes) -> Operator:
    operator = pickle.loads(pickled)
    if any(each.requires_grad for each in (*operator.parameters(), *operator.buffers())):
        log.warning(
            "a scan's operator comes from another process as a copy, so its parameters are not learned; "
            "use num_workers=0, or make the scan in the training step"
        )
    return operator


def _refuse(name: str, cause: str, mend: str) -> None:
    raise InputError(f"a scan's {name} cannot be sent to another process ({cause}); {mend}")
