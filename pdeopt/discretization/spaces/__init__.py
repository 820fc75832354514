"""Function spaces: their elements and dofs, and transfers between meshes."""
