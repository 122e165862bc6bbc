"""Read a user's Gmsh file as a mesh of triangles or tetrahedra, or say what is wrong with it."""

import codecs
import inspect
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import plex_from_cell_list

SIMPLEX = {2: 2, 3: 4}  # Gmsh's element types, by dimension


class MeshFileError(ValueError):
    def __init__(self, path, cause):
        super().__init__(f"Cannot use {path}: {cause}")


@contextmanager
def gmsh_session():
    try:
        import gmsh
    except ImportError as error:
        raise ImportError(
            "This demo needs Gmsh: pip install 'firedrake-whitenoise[gmsh]'. On Linux on ARM, install "
            "conda-forge's python-gmsh or Debian's python3-gmsh."
        ) from error
    # Gmsh would make Ctrl-C end the process at once. Old versions, such as Debian 12's, have no say in that.
    has_choice = "interruptible" in inspect.signature(gmsh.initialize).parameters
    gmsh.initialize(readConfigFiles=False, **{"interruptible": False} if has_choice else {})
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()


def read_mesh(path, comm=COMM_WORLD):
    """The cells of a .msh file of format 2.2 or 4.1, text or binary. Physical groups are not needed."""
    try:
        contents = _checked(Path(path).read_bytes())
        with tempfile.TemporaryDirectory() as folder, gmsh_session() as gmsh:
            # Gmsh goes by the extension, and runs any options file that it finds beside a mesh.
            copy = Path(folder, "mesh.msh")
            copy.write_bytes(contents)
            try:
                gmsh.open(str(copy))
            except Exception as error:  # Gmsh raises nothing more specific.
                raise ValueError(f"it is damaged ({str(error).replace(str(copy), str(path))})") from None
            cells, vertices = _simplices(gmsh.model.mesh)
    except OSError as error:
        raise MeshFileError(path, error.strerror) from None
    except ValueError as error:
        raise MeshFileError(path, error) from None
    return Mesh(plex_from_cell_list(vertices.shape[1], cells, vertices, comm), comm=comm)


def _checked(contents):
    """Undo what editors do to text, and refuse what is no mesh: Gmsh would run it as a script."""
    if contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        contents = contents.decode("utf-16").encode()
    contents = contents.removeprefix(codecs.BOM_UTF8).lstrip()
    if not contents:
        raise ValueError("it is empty")
    if not contents.startswith((b"$MeshFormat", b"$Comments")) or b"$MeshFormat" not in contents:
        raise ValueError("it does not start with $MeshFormat. Mesh it in Gmsh and save it as a .msh file")
    header = contents[contents.index(b"$MeshFormat") :][:80]
    if header.split()[2:3] != [b"1"]:
        contents = b"\n".join(filter(None, map(bytes.strip, contents.splitlines()))) + b"\n"
    elif header.startswith(b"$MeshFormat\r\n"):
        raise ValueError("it is binary, but its line ends have been converted. Copy it again, as binary")
    if b"$EndElements" not in contents:
        raise ValueError("it has no complete $Elements section: it was cut short, or saved before meshing")
    return contents


def _simplices(mesh):
    dim = 3 if len(mesh.getElementTypes(3)) else 2
    kinds = mesh.getElementTypes(dim)
    if not len(kinds):
        raise ValueError(
            "it has no triangles or tetrahedra. Mesh it in 2D or 3D, and note that if there are "
            "physical groups, Gmsh saves only what is in them"
        )
    if others := [mesh.getElementProperties(kind)[0] for kind in kinds if kind != SIMPLEX[dim]]:
        raise ValueError(
            f"it has cells of type {', '.join(others)}. Use straight triangles or tetrahedra: "
            "element order 1, without recombination"
        )
    # Format 2.2 repeats a cell for each of its physical groups, and any file may have unused nodes.
    cells = np.unique(np.sort(mesh.getElementsByType(SIMPLEX[dim])[1].reshape(-1, dim + 1)), axis=0)
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(-1, dim + 1)
    tags, points, _ = mesh.getNodes()
    points = points.reshape(-1, 3)[np.intersect1d(tags, used, return_indices=True)[1]]
    if not np.isfinite(points).all():
        raise ValueError("some of its coordinates are not finite")
    if dim == 2 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points, axis=0).max():
        raise ValueError(
            "its triangles do not lie in the x-y plane. If they bound a volume, mesh and save that"
        )
    points = points[:, :dim]
    if not np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]).all():
        raise ValueError("some of its cells have no area or volume")
    return cells, points
