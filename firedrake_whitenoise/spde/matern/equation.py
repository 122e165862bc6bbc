"""The forms of the Whittle–Matérn equation on one mesh, with the condition at its wall."""

import math
from functools import lru_cache

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, MeshGeometry, TestFunction, TrialFunction
from firedrake.functionspaceimpl import WithGeometry
from scipy.optimize import brentq
from scipy.special import beta, expit, poch
from ufl.classes import Expr

from ...cells.boundary import whole_boundary
from ...gaussian.parameters import Value

WALLS = ("robin", "neumann", "dirichlet")


class Equation:
    """The equation of a Matérn field of unit variance, in a scalar space.

    With the length Λ (a number or a matrix), H = Λ²/(8ν) and w = 1/det Λ, the field solves

        (1 − w⁻¹ ∇·wH∇)^k z = η W / √w,    k = (ν + d/2)/2.

    That is the stationary equation in the metric Λ⁻², so the variance stays near 1 where Λ varies.
    """

    def __init__(self, space: WithGeometry, nu: float, boundary: str) -> None:
        self.space, self.nu, self.boundary = space, nu, boundary
        self.dim = space.mesh().topological_dimension
        self.k = (nu + self.dim / 2) / 2
        self.eta = math.sqrt(poch(nu, self.dim / 2) * (math.pi / (2 * nu)) ** (self.dim / 2))

    def set_length(self, length: Value) -> None:
        """Take an array if the length is the same everywhere, and otherwise UFL on this mesh."""
        self.length, self.symbol = length, Constant(length) if isinstance(length, np.ndarray) else length
        # On a surface, a matrix gives lengths that depend on the tangent plane.
        self.is_uniform = isinstance(length, np.ndarray) and (length.ndim == 0 or len(length) == self.dim)
        #: The factor of the load. For a uniform length it includes √w.
        self.scale = self.eta / math.sqrt(self.volume) if self.is_uniform else self.eta
        elements = self.space.ufl_element(), self.space.mesh().ufl_coordinate_element()
        degree = sum(int(np.max(element.degree())) for element in elements)
        self.quadrature = {} if self.is_uniform else {"quadrature_degree": 2 * degree}

    @property
    def volume(self) -> float:
        """det Λ, for a uniform length."""
        length = np.asarray(self.length)
        return float(np.linalg.det(length) if length.ndim else length**self.dim)

    def bcs(self) -> list[DirichletBC]:
        walls = whole_boundary(self.space.mesh())[1] if self.boundary == "dirichlet" else []
        return [DirichletBC(self.space, 0, wall) for wall in walls]

    def forms(self, length: Expr) -> tuple[ufl.Form, ufl.Form, Expr]:
        """Return the form of the operator L, that of the mass matrix M in the metric, and det Λ."""
        mesh = self.space.mesh()
        volume, square = _metric(length, mesh)
        H = square / Constant(8 * self.nu)
        u, v = TrialFunction(self.space), TestFunction(self.space)
        mass = u * v / volume * ufl.dx
        form = mass + ufl.inner(H * ufl.grad(u), ufl.grad(v)) / volume * ufl.dx
        if self.boundary == "robin":
            normal = ufl.FacetNormal(mesh)
            across = ufl.sqrt(ufl.dot(normal, H * normal) if H.ufl_shape else H)
            form += Constant(robin_coefficient(self.nu)) * across * u * v / volume * whole_boundary(mesh)[0]
        return form, mass, volume


def _metric(length: Expr, mesh: MeshGeometry) -> tuple[Expr, Expr]:
    """Return det Λ and Λ² in the mesh's tangent space."""
    dim = mesh.topological_dimension
    if not length.ufl_shape:
        return ufl.sqrt(length) ** (2 * dim), length**2  # The root turns a negative length into NaN.
    if dim == mesh.geometric_dimension:
        return ufl.det(length), length * length
    J = ufl.Jacobian(mesh)
    scaled = ufl.inv(length) * J
    G = scaled.T * scaled
    return ufl.sqrt(ufl.det(J.T * J) / ufl.det(G)), J * ufl.inv(G) * J.T


@lru_cache
def robin_coefficient(nu: float) -> float:
    """Return the r for which ∂u/∂n + rκu = 0 leaves the variance on a flat wall at σ².

    The mode of wavenumber κξ across the wall has the weight (1 + ξ²)^(−ν−1/2), and the wall
    multiplies its variance there by 2ξ²/(ξ² + r²).
    """
    t, step = np.linspace(-40, 40, 801, retstep=True)  # log ξ
    weights = step * np.exp(t - (nu + 0.5) * np.logaddexp(0, 2 * t)) / (beta(0.5, nu) / 2)

    def deficit(log_r: float) -> float:
        return float(weights @ expit(2 * (log_r - t))) - 0.5

    # As ν → 0, r grows like 2^(1/2ν), and soon acts on any mesh as a Dirichlet wall does.
    largest = math.log(1e3)
    return math.exp(brentq(deficit, -10, largest) if deficit(largest) > 0 else largest)
