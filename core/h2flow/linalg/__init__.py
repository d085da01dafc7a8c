"""Shifted and closed-loop solves, projection and ADI sweeps. Private: import from h2flow."""
