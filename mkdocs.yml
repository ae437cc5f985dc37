# The manual as a site: pip install -e ".[docs]" && mkdocs build --strict
site_name: pyident
site_description: System identification for process and control engineers
site_dir: build/site
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: |
  *.py
  *.ipynb
  __pycache__/
extra_css: [site/extra.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: { primary: white, accent: blue }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/hooks.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_labels: false
            show_overloads: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            line_length: 80

# A page that is not listed here joins the section of its folder.
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/log.md
      - tutorials/notebook.md
      - tutorials/fmu.md
      - tutorials/modelica.md
      - tutorials/equations.md
      - tutorials/casadi.md
      - matlab.md
  - Guides:
      - logs.md
      - excitation.md
      - structures.md
      - fitting.md
      - disturbances.md
      - nonlinear.md
      - reports.md
      - tuning.md
      - plants.md
      - fmus.md
      - twins.md
      - calibration.md
      - cosimulation.md
      - ssp.md
      - control.md
      - scenarios.md
      - export.md
      - batches.md
  - Reference:
      - Python API: []
      - commands.md
      - findings.md
      - formats.md
      - performance.md
  - Algorithms:
      - architecture.md
