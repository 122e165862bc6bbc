"""Small spaces of every kind, each made by a function of the mesh's keyword arguments."""

import numpy as np
from firedrake import *
from helpers import curved, distorted


def triangles(**kw):
    return distorted(UnitSquareMesh(3, 2, **kw))


def tetrahedra(**kw):
    return UnitCubeMesh(1, 1, 1, **kw)


def quadrilaterals(**kw):
    return distorted(UnitSquareMesh(3, 2, quadrilateral=True, **kw))


def hexahedra(**kw):
    return distorted(UnitCubeMesh(2, 2, 2, hexahedral=True, **kw))


def prisms(**kw):
    return ExtrudedMesh(UnitSquareMesh(2, 1, **kw), 2)


def sphere(degree=1, **kw):
    mesh = UnitIcosahedralSphereMesh(int(degree > 1), degree=degree, **kw)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    return mesh


def submesh(**kw):
    mesh = UnitSquareMesh(4, 3, **kw)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    return Submesh(RelabeledMesh(mesh, [left], [7]), 2, 7)


def on(mesh, *element, space=FunctionSpace, **options):
    return lambda **kw: space(mesh(**kw), *element, **options)


def mixed(mesh, *makers):
    def make(**kw):
        domain = mesh(**kw)
        return MixedFunctionSpace([maker(lambda: domain)() for maker in makers])

    return make


def block(*element, **options):
    return lambda mesh: on(mesh, *element, **options)


LAGRANGE = {
    "intervals": on(lambda **kw: distorted(UnitIntervalMesh(5, **kw)), "CG", 3),
    "triangles": on(triangles, "CG", 3),
    "tetrahedra": on(tetrahedra, "CG", 3),
    "constants": on(triangles, "DG", 0),
    "rectangles": on(lambda **kw: UnitSquareMesh(3, 2, quadrilateral=True, **kw), "Q", 3),
    "distorted quadrilaterals": on(quadrilaterals, "Q", 3),
    "discontinuous on quadrilaterals": on(quadrilaterals, "DQ", 1),
    "distorted hexahedra": on(hexahedra, "Q", 3),
    "prisms": on(prisms, "CG", 2),
    "extruded intervals": on(lambda **kw: distorted(ExtrudedMesh(UnitIntervalMesh(3, **kw), 2)), "CG", 2),
    "extruded quadrilaterals": on(
        lambda **kw: ExtrudedMesh(quadrilaterals(**kw), 2), "CG", 1, vfamily="DG", vdegree=2
    ),
    "periodic extrusion": on(lambda **kw: ExtrudedMesh(UnitIntervalMesh(3, **kw), 3, periodic=True), "CG", 2),
    "radial extrusion": on(lambda **kw: ExtrudedMesh(sphere(**kw), 2, extrusion_type="radial"), "CG", 1),
    "periodic": on(lambda **kw: PeriodicUnitSquareMesh(3, 4, **kw), "CG", 2),
    "periodic quadrilaterals": on(
        lambda **kw: PeriodicUnitSquareMesh(3, 4, quadrilateral=True, **kw), "CG", 1
    ),
    "circle": on(lambda **kw: CircleManifoldMesh(7, comm=kw["comm"]), "CG", 2),
    "sphere": on(sphere, "CG", 2),
    "curved sphere": on(lambda **kw: sphere(2, **kw), "CG", 1),
    "curved cubed sphere": on(lambda **kw: UnitCubedSphereMesh(1, **kw), "CG", 2),
    "curved triangles": on(lambda **kw: curved(triangles(**kw), 3), "CG", 2),
    "curved tetrahedra": on(lambda **kw: curved(tetrahedra(**kw)), "CG", 1),
    "curved quadrilaterals": on(lambda **kw: curved(quadrilaterals(**kw)), "CG", 1),
    "submesh": on(submesh, "CG", 2),
    "boundary submesh": on(lambda **kw: Submesh(UnitCubeMesh(2, 2, 1, **kw), 2, 5), "CG", 1),
    "refined": on(lambda **kw: MeshHierarchy(UnitSquareMesh(2, 1, **kw), 1)[-1], "CG", 1),
}

OTHERS = {
    "variable layers": on(
        lambda **kw: ExtrudedMesh(UnitIntervalMesh(2, **kw), [[0, 3], [1, 1]], layer_height=0.3), "CG", 2
    ),
    "Crouzeix-Raviart": on(triangles, "CR", 1),
    "Bernstein": on(triangles, "Bernstein", 4),
    "enriched": on(triangles, FiniteElement("CG", triangle, 1) + FiniteElement("B", triangle, 3)),
    "RT": on(triangles, "RT", 2),
    "BDM on tetrahedra": on(tetrahedra, "BDM", 1),
    "Nedelec on tetrahedra": on(tetrahedra, "N1curl", 2),
    "RT on a sphere": on(sphere, "RT", 1),
    "Nedelec on a curved sphere": on(lambda **kw: sphere(2, **kw), "N1curl", 1),
    "RT on curved triangles": on(lambda **kw: curved(triangles(**kw)), "RT", 1),
    "contravariant Piola on quadrilaterals": on(quadrilaterals, "RTCF", 2),
    "covariant Piola on quadrilaterals": on(quadrilaterals, "RTCE", 1),
    "L2 Piola on quadrilaterals": on(quadrilaterals, "DQ L2", 1),
    "H(div) on extruded quadrilaterals": on(
        lambda **kw: ExtrudedMesh(UnitSquareMesh(2, 2, quadrilateral=True, **kw), 2), "NCF", 1
    ),
    "serendipity": on(quadrilaterals, "S", 2),
    "DPC": on(quadrilaterals, "DPC", 2),
    "Regge": on(triangles, "Regge", 1),
    "Hellan-Herrmann-Johnson": on(triangles, "HHJ", 0),
    "Argyris": on(triangles, "Argyris", 5),
    "Bell": on(triangles, "Bell", 5),
    "Hermite": on(triangles, "Hermite", 3),
    "Morley": on(triangles, "Morley", 2),
    "Mardal-Tai-Winther": on(triangles, "MTW", 1),
    "Hsieh-Clough-Tocher": on(triangles, "HCT", 3),
    "Powell-Sabin": on(triangles, "PS6", 2),
    "Johnson-Mercier": on(triangles, "JM", 1),
    "Guzman-Neilan": on(triangles, "GN", 1),
    "P1 iso P2": on(triangles, "CG", 1, variant="iso"),
    "Alfeld on tetrahedra": on(tetrahedra, "CG", 2, variant="alfeld"),
    "iso on quadrilaterals": on(quadrilaterals, "CG", 1, variant="iso"),
    "vector": on(triangles, "CG", 2, space=VectorFunctionSpace, dim=3),
    "vector of RT": on(triangles, "RT", 1, space=VectorFunctionSpace),
    "tensor": on(quadrilaterals, "CG", 1, space=TensorFunctionSpace),
    "symmetric tensor": on(tetrahedra, "CG", 1, space=TensorFunctionSpace, symmetry=True),
    "Real": on(triangles, "R", 0),
    "Real in the vertical": on(prisms, "CG", 1, vfamily="R", vdegree=0),
    "Taylor-Hood": mixed(triangles, block("CG", 2, space=VectorFunctionSpace), block("CG", 1)),
    "mixed with Real": mixed(triangles, block("RT", 1), block("DG", 0), block("R", 0)),
}


def moments(W):
    """The noise tested against a few polynomials: numbers that do not depend on any numbering."""
    field = W.field
    mesh = field.function_space().mesh().unique()
    x = SpatialCoordinate(mesh)
    slope, shift = Constant(np.zeros(len(x))), Constant(np.zeros(field.ufl_shape))
    form = inner(field, shift) * (1 + dot(slope, x)) ** 3 * dx(degree=20 if len(x) < 3 else 12)
    rng, values = np.random.default_rng(0), []
    for _ in range(3):
        slope.assign(rng.standard_normal(len(x)))
        shift.assign(rng.standard_normal(field.ufl_shape))
        values.append(assemble(form))
    return np.array(values)
