import numpy as np
import pytest
import scipy.sparse
import torch

from mrlr_torch import InputError
from mrlr_torch.operators import Matrix
from tests.operators.exact import distance

FORMS = {
    "NumPy": lambda m: m,
    "torch": torch.tensor,
    "SciPy rows": scipy.sparse.csr_array,
    "SciPy columns": scipy.sparse.csc_matrix,
    "torch coordinates": lambda m: torch.tensor(m).to_sparse(),
    "torch rows": lambda m: torch.tensor(m).to_sparse_csr(),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1, 0.5, 1 - 2j])
@pytest.mark.parametrize("columns", [12, 24])
def test_it_multiplies_as_numpy_does(form, unit, columns, device):
    matrix = unit * np.random.default_rng(0).integers(0, 3, (5, columns))
    matrix[-1] = matrix[:, -1] = 0
    A, x = Matrix(FORMS[form](matrix), (2, 3, 4)).to(device), torch.randn(2, 3, 4).double()
    expected = x.numpy().reshape(-1, columns).squeeze() @ matrix.T
    assert distance(A(x.to(device)), expected) < 1e-12
    assert (
        distance(A.H(torch.tensor(expected, device=device)).ravel(), (expected @ matrix.conj()).ravel())
        < 1e-12
    )
    assert A.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-3)


def test_a_matrix_for_each_frame_can_be_trained(device):
    A, x = Matrix(torch.nn.Parameter(torch.randn(2, 5, 12)), (2, 3, 4)).to(device), torch.randn(2, 3, 4)
    A(x.to(device)).sum().backward()
    assert distance(next(A.parameters()).grad, x.view(2, 1, 12).expand(2, 5, 12)) < 1e-6


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.ones((5, 11)), "11 columns"),
        (np.ones((3, 5, 12)), "cannot act"),
        (np.full((5, 12), np.nan), "NaN"),
    ],
)
def test_a_wrong_matrix_is_named(matrix, words):
    with pytest.raises(InputError, match=words):
        Matrix(matrix, (2, 3, 4))
