"""Case files, matrices, meshes and results. Private: import from h2flow."""
