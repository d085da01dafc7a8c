"""Algorithm 1, the direct method, reduction and placement. Private: import from h2flow."""
