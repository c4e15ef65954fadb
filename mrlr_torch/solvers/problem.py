"""The problem as a solver sees it: minimise Σ weightᵢ · gᵢ(Kᵢ x), perhaps with x ≥ 0."""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import along_batch, at_least_single, real_like, square_norm
from mrlr_torch.numerics.checks import require_finite, require_ray_weights
from mrlr_torch.numerics.lanczos import largest_eigenvalue, seeded_noise
from mrlr_torch.numerics.scratch import out_like, recycling
from mrlr_torch.operators.bare import bare
from mrlr_torch.operators.base import Diagonal, Operator
from mrlr_torch.operators.copies import Mix
from mrlr_torch.priors.base import Prior, Term
from mrlr_torch.priors.norms import Norm
from mrlr_torch.priors.reweighting import reweighted
from mrlr_torch.solvers.binding import Binding
from mrlr_torch.solvers.misfit import BoundMisfit, Misfit, NormMisfit

LEAST_DEPARTURE = 0.1
"""About a centre, steps are scaled to at least this share of the image's size.

An image that starts at its centre could otherwise not leave it.
"""

LEAST_BOUND = 1e-6
"""A floor under the bound of a penalty's operator, by which its step is divided."""

WHITENED_TOLERANCE = 0.03
"""The search for the whitened operator's norm ends when an iteration adds less than this share."""

WHITENED_MARGIN = 1.15
"""The factor on the squared norm of the whitened operator, since the short search for it errs low."""


class State(NamedTuple):
    """A solver's variables, which are all that it needs to go on.

    Attributes:
        x: The unknowns, `(..., T, *space)`. If the prior has further ones, all are stacked on the axis before
            T. They may stray outside the constraint.
        duals: One dual variable for each term, the data term's first, shaped as its operator's output.
        steps: The step sizes, `(1 + terms,)`. The primal step is first, and then each term's dual step.
            Once the samples of a batch have steps of their own, they are `(1 + terms, *batch)`.
        estimate: The latest unknowns that obey the constraint.
        iteration: How many iterations have been made.
        pull: The sum of the penalties' adjoints of their duals, or None if the next iteration has to make it.
    """

    x: Tensor
    duals: tuple[Tensor, ...]
    steps: Tensor
    estimate: Tensor
    iteration: int = 0
    pull: Tensor | None = None


class _Departure(Operator):
    """The departure x - centre, an affine map. A solver needs only its values and its linear adjoint."""

    def __init__(self, centre: Tensor) -> None:
        super().__init__()
        self.centre = centre

    def forward(self, x: Tensor) -> Tensor:
        return torch.sub(x, self.centre, out=out_like(x, self.centre))

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def bound(self, like: Tensor) -> float:
        return 1.0


@dataclass(frozen=True, eq=False)
class Problem:
    """The functional ½ |A x - m|² / |A|² + prior(x), each square perhaps weighted. `Problem.pose` makes one.

    Attributes:
        fit: The data term, whose operator is `factor * A`.
        fit_scale: An upper bound of that operator's norm.
        fit_bound: An upper bound of that operator's norm after whitening.
        factor: The roots of the ray weights, or 1, divided by |A|.
        like: One image sequence, without batch axes and without storage of its own.
        batch: The shape of the batch axes.
        nonnegative: Whether the image is kept at 0 or above.
        penalties: The prior's terms.
        bounds: Upper bounds of the norms of their operators.
        centre: The image from which the prior measures, if that is not 0.
        fit_shares: The share of `fit_scale` and `fit_bound` that holds for each sample of a batch, if the
            samples have ray weights of their own.
    """

    fit: Term
    fit_scale: float
    fit_bound: float
    factor: Tensor
    like: Tensor
    batch: tuple[int, ...]
    nonnegative: bool
    penalties: tuple[Term, ...] = ()
    bounds: tuple[float, ...] = ()
    centre: Tensor | None = None
    fit_shares: Tensor | None = None

    @staticmethod
    @recycling()
    def pose(
        operator: Operator,
        data: Tensor,
        prior: Prior | None = None,
        *,
        ray_weights: Tensor | None = None,
        nonnegative: bool | None = None,
        data_term: Norm | None = None,
    ) -> "Problem":
        """Check the arguments, estimate the norms, and return the problem. The call waits for the device.

        Args:
            operator: A, such as a `Projector`.
            data: The measurements m, shaped as the operator's output. Leading axes are a batch.
            prior: The regulariser. None is plain least squares.
            ray_weights: Factors on the squared residuals, which broadcast to `data`. 0 masks a ray out.
            nonnegative: Keep x ≥ 0. None takes the operator's `nonnegative` for a real image.
            data_term: A `Norm` of the weighted residual, in place of half its square.
        """
        require_operator(operator)
        if data_term is not None and not isinstance(data_term, Norm):
            raise InputError(f"the data term must be a Norm, such as Huber, not {type(data_term).__name__}")
        if isinstance(data, Prior) or hasattr(data, "hold_out"):
            raise InputError(f"the data must be a tensor, such as scan.data, not {type(data).__name__}")
        data = at_least_single(torch.as_tensor(data))
        require_finite("the data", data)
        if ray_weights is not None:
            ray_weights = real_like(torch.as_tensor(ray_weights), data)
            require_ray_weights(ray_weights, tuple(data.shape))
        cheap = operator
        if ray_weights is None and data_term is None:
            cheap, data = operator.compact(data)
        with torch.no_grad():
            images = cheap.adjoint(data)
        if images.ndim <= operator.ndim:
            raise InputError(f"the unknown has shape {tuple(images.shape)}, but it must be (..., T, H, W)")
        if nonnegative and images.is_complex():
            raise InputError("a complex image cannot be non-negative")
        batch = images.shape[: -operator.ndim - 1]
        shape = images.shape[-operator.ndim - 1 :]
        like = images.new_zeros(()).expand(shape)
        data = data.to(torch.promote_types(images.dtype, data.dtype))
        del images

        norms = [require_norm(each, like) for each in operator.samples()]
        norm = for_each_sample(norms, like, data.ndim - len(batch))
        if ray_weights is None:
            factor = real_like(1 / norm, like)
        else:
            factor = ray_weights.sqrt() / real_like(norm, like)
        gains = None if data.is_complex() or data_term is not None else cheap.whitening()
        misfit = Misfit(factor * data, None if gains is None else real_like(gains, data))
        if data_term is not None:
            misfit = NormMisfit(misfit.data, data_term, real_like(1 / norm, like))
        fit = Term(misfit, Diagonal(factor) @ cheap, like.real.new_ones(()))
        roots = factor.detach() * norm
        scale = bound = float(roots.max())
        shares = None
        balanced = fit.operator
        if batch and ray_weights is not None and scale > 0:
            largest = real_like(roots, like).expand(data.shape).flatten(len(batch)).amax(-1)
            shares = (largest / scale).where(largest > 0, 1)
            balanced = Diagonal(factor / along_batch(shares, data)) @ cheap
        if gains is not None:
            # torch's `broadcast_shapes` would import SymPy.
            rays = (
                data.shape
                if shares is not None
                else np.broadcast_shapes(data.shape[len(batch) :], factor.shape)
            )
            bound = whitened_bound(balanced, misfit, seeded_noise(data.new_empty(rays)))
        if nonnegative is None:
            nonnegative = operator.nonnegative and not like.is_complex()
        problem = Problem(fit, scale, bound, factor, like, tuple(batch), nonnegative, fit_shares=shares)
        return problem.with_prior(prior)

    def with_prior(self, prior: Prior | None, centre: Tensor | None = None) -> "Problem":
        """Return the problem with the same data term and another prior. |A| is not computed again.

        Args:
            prior: The new regulariser. None is plain least squares.
            centre: An image sequence `(T, *space)`. If it is given, the prior acts on x - centre.
        """
        terms = terms_of(prior, self.like)
        if centre is not None:
            departure = _Departure(centre)
            moved = [term._replace(operator=term.operator @ departure) for term in terms]
            terms = [new if old.mix[0] else old for old, new in zip(terms, moved, strict=True)]
        bounds = tuple(bound_of(term, self.like) for term in terms)
        return replace(self, penalties=tuple(terms), bounds=bounds, centre=centre)

    def reweighted(self, first: Tensor) -> "Problem":
        """Return the problem in which each `Reweighted` prior that awaits a first image has this one."""
        terms = tuple(reweighted(term, first.detach()) for term in self.penalties)
        return replace(self, penalties=terms, bounds=tuple(bound_of(term, self.like) for term in terms))

    def _binding(self) -> Binding:
        """Return the `Binding` for the next iteration."""
        return Binding(self.terms, bool(self.batch))

    @property
    def ndim(self) -> int:
        """The number of spatial axes of the images."""
        return self.like.ndim - 1

    @property
    def misfit(self) -> Misfit:
        """The data term's function, which holds the data times `factor`."""
        assert isinstance(self.fit.norm, Misfit)
        return self.fit.norm

    @property
    def unknowns(self) -> int:
        """The number of sequences stacked in x, on the axis before T. A single one has no such axis."""
        return max([1] + [len(term.mix) for term in self.penalties])

    @property
    def terms(self) -> list[Term]:
        """The data term and then the penalties, as functions of x."""
        terms = [self.fit, *self.penalties]
        if self.unknowns == 1:
            return terms
        mixes = [Mix((*term.mix, *[0.0] * self.unknowns)[: self.unknowns], self.ndim) for term in terms]
        return [
            term._replace(operator=term.operator.after(mix)) for term, mix in zip(terms, mixes, strict=True)
        ]

    def parts(self, x: Tensor) -> tuple[Tensor, ...]:
        """Split the unknowns `x` into the image and any further unknowns, each `(..., T, *space)`."""
        return (x,) if self.unknowns == 1 else x.unbind(-self.ndim - 2)

    def join(self, image: Tensor, *others: Tensor) -> Tensor:
        """Stack an image and further unknowns into x, which undoes `parts`. Those left out are 0."""
        if self.unknowns == 1:
            return image
        missing = [torch.zeros_like(image)] * (self.unknowns - 1 - len(others))
        return torch.stack([image, *others, *missing], -self.ndim - 2)

    def constrain(self, x: Tensor) -> Tensor:
        """Return the nearest unknowns to `x` whose image obeys the constraint, if there is one."""
        if not self.nonnegative:
            return x
        image, *others = self.parts(x)
        return self.join(torch.clamp_min(image, 0, out=out_like(image)), *others)

    def square_size(self, x: Tensor, keep: int = 0) -> Tensor:
        """Return the squared size of the unknowns, to which the steps and the stopping rule are scaled.

        The size is |x|². About a centre it is |x - centre|², plus a hundredth of |x|².

        Args:
            x: The unknowns, as in `State`.
            keep: The number of leading axes that are not summed over.
        """
        if self.centre is None:
            return square_norm(x, keep)
        return square_norm(_Departure(self.centre)(x), keep) + LEAST_DEPARTURE**2 * square_norm(x, keep)

    def objective(self, x: Tensor, duals: tuple[Tensor, ...] = (), predicted: Tensor | None = None) -> Tensor:
        """Return the value of the functional, summed over the batch.

        Args:
            x: The unknowns, as in `State`.
            duals: The duals of a state, if the caller has one. They show which terms a kernel can serve,
                without a copy of the image's gradient.
            predicted: What the data term's operator makes of `x`, if the caller has that.
        """
        binding = self._binding()
        fit = binding.terms[0]
        values = [fit.norm(fit.operator(x) if predicted is None else predicted, fit.weight)]
        for number in range(1, len(binding.terms)):
            values.append(binding.value(number, x, duals[number] if number < len(duals) else None))
        return torch.stack(values).sum()

    def start(self, steps: Tensor, warm: State | Tensor | None = None) -> State:
        """Return the state in which a solve begins.

        Args:
            steps: The step sizes, as in `State`.
            warm: An image `(..., T, *space)`, or a state of a problem with the same terms, which keeps its
                own steps. None starts from zero.
        """
        shape = (*self.batch, *self.like.shape)
        if isinstance(warm, Tensor):
            if warm.shape not in (shape, self.like.shape):
                raise InputError(
                    f"the starting image has shape {tuple(warm.shape)}, but the result has {shape}"
                )
            if not torch.compiler.is_compiling():
                require_finite("the starting image", warm)
        image = warm.to(self.like) if isinstance(warm, Tensor) else self.like
        x = self.join(image.expand(shape))
        with torch.no_grad():
            shapes = [term.operator(x).shape for term in self.terms[1:]]
        outputs = [self.misfit.data, *(x.new_zeros(()).expand(shape) for shape in shapes)]
        if not isinstance(warm, State):
            return State(x, tuple(y.new_zeros(()).expand(y.shape) for y in outputs), steps, x)
        if warm.x.shape != x.shape or [dual.shape for dual in warm.duals] != [y.shape for y in outputs]:
            raise InputError(
                "the starting state is of a problem with other shapes or terms; start from its image"
            )
        duals = tuple(dual.to(y) for dual, y in zip(warm.duals, outputs, strict=True))
        pull = warm.pull.to(x) if warm.iteration and warm.pull is not None else None  # only a resumed run's
        return State(warm.x.to(x), duals, real_like(warm.steps, x), warm.estimate.to(x), warm.iteration, pull)


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundProblem(Problem):
    """A problem within one solve in which nothing needs a gradient. All its iterations share one binding."""

    binding: Binding

    @staticmethod
    def of(problem: Problem) -> "BoundProblem":
        given = {field.name: getattr(problem, field.name) for field in fields(Problem)}
        terms = problem.terms
        if type(problem.misfit) is Misfit:
            terms[0] = terms[0]._replace(norm=BoundMisfit(problem.misfit))
        if not problem.like.is_complex():
            terms = [term._replace(operator=bare(term.operator)) for term in terms]
        return BoundProblem(**given, binding=Binding(terms, bool(problem.batch)))

    def _binding(self) -> Binding:
        return self.binding

    @property
    def terms(self) -> list[Term]:
        return self.binding.terms


def require_operator(operator: object) -> None:
    """Refuse a forward model that is no `Operator`."""
    if not isinstance(operator, Operator):
        hint = "; for a scan, give scan.operator() and scan.data" if hasattr(operator, "hold_out") else ""
        raise InputError(
            f"the operator must be an Operator, such as a Projector, not {type(operator).__name__}{hint}"
        )


def require_norm(operator: Operator, like: Tensor) -> float:
    """Return the operator's norm, if the data can be divided by it."""
    norm = operator.norm(like)
    if not 0 < norm < math.inf:
        raise InputError(f"the operator's norm is {norm:g}; do any rays meet the image?")
    return norm


def for_each_sample(numbers: list[float], like: Tensor, ndim: int) -> Tensor:
    """Return a number for each sample as a tensor: a scalar for one, else with `ndim` further axes of 1."""
    values = torch.tensor(numbers, dtype=torch.float64, device=like.device)
    return values[0] if len(numbers) == 1 else values.view(-1, *[1] * ndim)


def terms_of(prior: Prior | None, like: Tensor) -> list[Term]:
    """Return the terms of a prior for sequences with the axes, device and precision of `like`."""
    if prior is not None and not isinstance(prior, Prior):
        raise InputError(f"the prior must be a Prior, such as MRLR(), not {type(prior).__name__}")
    terms = [] if prior is None else prior.over(like.ndim - 1, like.device).terms()
    return [term._replace(weight=real_like(term.weight, like)) for term in terms]


@torch.no_grad()
def bound_of(term: Term, like: Tensor) -> float:
    """Return an upper bound of the norm of a penalty's operator, which is never 0."""
    return max(term.operator.bound(like) * math.hypot(*term.mix), LEAST_BOUND)


def whitened_bound(operator: Operator, misfit: Misfit, start: Tensor) -> float:
    """Return an upper bound of the norm of the whitened operator.

    A few Lanczos steps get near the top of a flat spectrum, and a margin covers the rest.
    """

    def normal(y: Tensor) -> Tensor:
        return misfit.whiten(operator(operator.adjoint(misfit.whiten(y, 0.5))), 0.5)

    return float((WHITENED_MARGIN * largest_eigenvalue(normal, start, WHITENED_TOLERANCE)) ** 0.5)
