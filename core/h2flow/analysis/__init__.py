"""Eigenmodes, resolvent modes, H2 costs and margins. Private: import from h2flow."""
