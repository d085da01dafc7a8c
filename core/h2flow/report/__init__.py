"""Figures and the HTML page. Private: import from h2flow."""
