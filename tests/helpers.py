"""Meshes, dense matrices that every rank holds whole, and programs in processes of their own."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from firedrake import *


def environment_of_a_new_job():
    """Open MPI takes the variables of a running MPI process, such as pytest's first, for a nested job."""
    kept, dropped = ("OMPI_ALLOW", "OMPI_MCA_rmaps", "OMPI_CC"), ("OMPI_", "PMIX_", "ORTE_")
    environment = {k: v for k, v in os.environ.items() if k.startswith(kept) or not k.startswith(dropped)}
    return environment | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}


def run_python(folder, *arguments, succeeds=True, **variables):
    """Run Python in a process of its own, with more environment variables, and return that process."""
    command, environment = [sys.executable, *arguments], environment_of_a_new_job() | variables
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert (run.returncode == 0) == succeeds, run.stderr
    return run


def gathered(function):
    """All of a Function's or Cofunction's numbers, in PETSc's order."""
    with function.dat.vec_ro as vec:
        return np.concatenate(function.comm.allgather(vec.array_r.copy()))


def dense(operator):
    """A bilinear form or a PETSc Mat as a NumPy array."""
    mat = operator if isinstance(operator, PETSc.Mat) else assemble(operator).petscmat
    comm = mat.comm.tompi4py()
    if "aij" in mat.getType():
        starts, columns, values = mat.getValuesCSR()
        rows = np.zeros((len(starts) - 1, mat.size[1]))
        rows[np.arange(len(rows)).repeat(np.diff(starts)), columns] = values
    else:
        x, y = mat.createVecs()
        rows = np.zeros((y.local_size, mat.size[1]))
        for j in range(mat.size[1]):
            x.array[:] = np.arange(*x.owner_range) == j
            mat.mult(x, y)
            rows[:, j] = y.array_r
    return np.vstack(comm.allgather(rows))


def mass_matrix(V, measure=dx):
    return dense(inner(TrialFunction(V), TestFunction(V)) * measure)


def noise_factor(noise, outputs):
    """The matrix that takes all ranks' normals to the numbers of ``outputs``, through ``set_normals``.

    ``outputs`` is a Function or Cofunction, a list of them (giving a list of matrices), or a
    callable that returns either and is called after each ``set_normals``.
    """

    def current():
        return outputs() if callable(outputs) and not isinstance(outputs, Function | Cofunction) else outputs

    many = isinstance(current(), list | tuple)
    comm = (current()[0] if many else current()).comm
    columns = []
    for rank, count in enumerate(comm.allgather(noise.num_normals)):
        for j in range(count):
            noise.set_normals((np.arange(noise.num_normals) == j) * float(rank == comm.rank))
            columns.append([])
            for function in current() if many else [current()]:
                with function.dat.vec_ro as vec:
                    columns[-1].append(vec.array_r.copy())
    matrices = [np.vstack(comm.allgather(np.array(each).T)) for each in zip(*columns)]
    return matrices if many else matrices[0]


def gmsh_box(dim, h, comm=COMM_WORLD, **options):
    """An unstructured mesh of the unit square or cube, with cells of size ``h``."""
    import gmsh

    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(str(Path(folder) / "box.msh"))
        if comm.rank == 0:
            gmsh.initialize()
            gmsh.option.setNumber("General.Terminal", 0)
            occ = gmsh.model.occ
            tag = occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
            occ.synchronize()
            gmsh.model.addPhysicalGroup(dim, [tag], 1)
            gmsh.option.setNumber("Mesh.MeshSizeMin", h)
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
            gmsh.option.setNumber("Mesh.Binary", 1)
            gmsh.model.mesh.generate(dim)
            gmsh.write(path)
            gmsh.finalize()
        return Mesh(path, comm=comm, **options)


def moved(mesh, where):
    """The mesh, with its coordinates x replaced by ``where(x)`` for arrays of shape (points, axes)."""
    x = mesh.coordinates.dat.data
    x[...] = where(x.reshape(len(x), mesh.geometric_dimension)).reshape(x.shape)
    return mesh


def distorted(mesh, amount=0.06):
    """A mesh of the unit box with its inner vertices displaced smoothly."""

    def where(x):
        bump = np.prod(4 * x * (1 - x), axis=1, keepdims=True)
        return x + amount * bump * np.cos(3 * x[:, ::-1] + np.arange(x.shape[1]))

    return moved(mesh, where)


def curved(mesh, degree=2):
    """A mesh with curved cells, on the same topology."""
    x = SpatialCoordinate(mesh)
    bend = as_vector([x[i] + 0.1 * sin(2 * x[(i + 1) % len(x)] + x[i]) for i in range(len(x))])
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", degree)).interpolate(bend))
