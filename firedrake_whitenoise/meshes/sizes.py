"""How new cells grow away from a mesh. The mesher's process reads this file too, so it imports nothing."""

#: Cells may grow by this much for each unit of distance from the mesh.
GROWTH = 0.35


def cell_size(distance: float, nearest: float, longest: float, margin: float) -> float:
    """Return the size of new cells at a distance from the mesh, whose nearest cell has the size ``nearest``.

    The second limit is proportional to the mesh's longest edge. So all new cells shrink as it is refined,
    and MLMC keeps its rates. An infinite ``margin`` holds them at that edge.
    """
    return min(nearest + GROWTH * distance, longest * (1 + 2 * distance / margin) ** 2)
