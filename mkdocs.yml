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
            # The later filters hide members that only the core uses, as does the lack of a docstring.
            filters:
              - "!^_"
              - "!^(exterior|simplex|volumes|barycentric_gradients|is_in_field|is_whole_wall|parts)$"
              - "!^(gains|workspace_for|case|stage|require_weights|selected|frame_inputs)$"
            members_order: source
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true

nav:
  - Home: index.md
  - Tutorial:
      - From a mesh to a controller: tutorial.md
      - "Example: Ginzburg-Landau": gallery/ginzburg_landau.md
      - "Example: the cylinder wake": gallery/cylinder_wake.md
  - Guides:
      - Describe the plant:
          - Setting up a flow: models.md
          - Sensors and actuators: devices.md
          - Disturbances: disturbances.md
          - Mean flows and spanwise waves: base-flows.md
          - Periodic and axisymmetric flows: channels-and-pipes.md
          - Three dimensions: three-dimensions.md
          - Your own matrices: matrices.md
          - Coming from another code: coming-from.md
      - Design and check:
          - Stability, sensitivity and growth: stability.md
          - Evaluation and sweeps: evaluation.md
          - Convergence and refinement: convergence.md
          - Placing devices: placement.md
          - Exporting a small controller: export.md
          - Margins and shedding: robust.md
          - Flows that amplify noise: amplifiers.md
          - Simulation: simulation.md
          - Estimating a flow from a record: estimation.md
          - Your own loop, and learning: learning.md
          - Plots and fields in a notebook: notebooks.md
      - Use the controller:
          - On a rig, in C or Simulink: rig.md
          - In OpenFOAM: openfoam.md
      - Run at scale:
          - Choosing backends: backends.md
          - Clusters and containers: machines.md
          - Running on MPI ranks: mpi.md
  - Reference:
      - Commands: commands.md
      - The case file: case-file.md
      - Results: results.md
      - The report: report.md
      - Input files:
          - Mesh and field files: meshes-and-fields.md
          - Tables and arrays: tables.md
          - Matrix files: formats.md
      - Python:
          - By task: python.md
          - h2flow: reference.md
          - h2flow.environment: reference/environment.md
          - h2flow.interfaces: reference/interfaces.md
          - h2flow.linalg: reference/linalg.md
          - h2flow.runtime: reference/runtime.md
          - h2flow.testing: reference/testing.md
      - Glossary: glossary.md
  - Method:
      - The problem: plant.md
      - Flows: method/flows.md
      - Coloured disturbances: method/disturbances.md
      - Sensitivity, onset and growth: method/stability.md
      - The optimal gains: method.md
      - Costs: method/costs.md
      - Mesh errors: method/convergence.md
      - Small controllers: method/controllers.md
      - Placement: method/placement.md
      - Time stepping: method/simulation.md
      - Estimates from records: method/estimation.md
  - Measurements:
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Controlled wakes: controlled-wakes.md
      - The paper's study: paper.md
  - Extending:
      - Writing a backend: plugins.md
      - Developing: developing.md
