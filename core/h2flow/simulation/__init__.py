"""Linear and nonlinear time stepping. Private: import from h2flow."""
