"""Small tools on tensors, which all the numerical layers share."""

from mrlr_torch.numerics.precision import full_precision as full_precision
from mrlr_torch.numerics.tensors import TINY as TINY
from mrlr_torch.numerics.tensors import along_batch as along_batch
from mrlr_torch.numerics.tensors import as_complex as as_complex
from mrlr_torch.numerics.tensors import at_least_single as at_least_single
from mrlr_torch.numerics.tensors import eager as eager
from mrlr_torch.numerics.tensors import is_native as is_native
from mrlr_torch.numerics.tensors import is_on_gpu as is_on_gpu
from mrlr_torch.numerics.tensors import is_tracked as is_tracked
from mrlr_torch.numerics.tensors import real_like as real_like
from mrlr_torch.numerics.tensors import square_norm as square_norm
