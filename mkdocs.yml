site_name: jaxcause
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Methods:
      - attribution.md
      - attribution_reported.md
      - effects.md
      - effects_errors.md
      - ab_test.md
      - direction.md
      - ecological.md
      - noisy_or.md
  - Tools:
      - files.md
      - simulation.md
      - devices.md
      - learners.md
      - attribution_studies.md
  - Reference:
      - speed.md
      - api.md
      - other_libraries.md
      - architecture.md
      - development.md
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            filters: ["!^_"]
            docstring_options:
              warnings: false
