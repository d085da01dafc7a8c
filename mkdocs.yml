# `make docs` builds this site into build/site. Every warning is an error.
site_name: h2flow
site_description: H2-optimal estimators and controllers for large linearised flows
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from the disk, without a server
exclude_docs: |
  /_gallery.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, so that the site fetches nothing
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

hooks: [docs/_gallery.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [core]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - "Example: Ginzburg-Landau": gallery/ginzburg_landau.md
      - "Example: the cylinder wake": gallery/cylinder_wake.md
      - Glossary: glossary.md
  - Use:
      - Commands: commands.md
      - The case file: case-file.md
      - Python: python.md
      - Models: models.md
      - Mean flows and spanwise waves: base-flows.md
      - Three dimensions: three-dimensions.md
      - Sensors and actuators: devices.md
      - The general plant: plant.md
      - Your own matrices: matrices.md
      - Coming from another code: coming-from.md
      - Mesh and field files: meshes-and-fields.md
      - Tables and arrays: tables.md
      - Matrix files: formats.md
      - Results: results.md
      - Evaluation and sweeps: evaluation.md
      - The report: report.md
      - Small controllers: export.md
      - Margins and shedding: robust.md
      - Simulation: simulation.md
      - Placement: placement.md
      - Backends: backends.md
      - MPI: mpi.md
      - Machines: machines.md
  - Background:
      - Method: method.md
      - Performance: performance.md
      - The paper's study: paper.md
  - Extend:
      - Writing a backend: plugins.md
      - Developing: developing.md
  - API reference:
      - h2flow: reference.md
      - h2flow.interfaces: reference/interfaces.md
      - h2flow.linalg: reference/linalg.md
      - h2flow.runtime: reference/runtime.md
      - h2flow.testing: reference/testing.md
