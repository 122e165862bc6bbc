"""A box around a mesh, and the exact copy from the box back to the mesh."""
