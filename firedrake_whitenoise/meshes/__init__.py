"""New meshes from the user's: a padded box around a mesh, and the exact copy from the box back to it."""
