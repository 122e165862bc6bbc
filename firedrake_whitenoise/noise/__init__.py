"""White noise, alone and coupled between meshes."""
