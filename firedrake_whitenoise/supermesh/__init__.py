"""The pieces in which the cells of several meshes meet."""
