site_name: tncorr
site_description: Signal correlators of continuously monitored quantum chains
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - tutorial.md
  - physics.md
  - models.md
  - filters.md
  - stationary.md
  - statistics.md
  - cold.md
  - network.md
  - accuracy.md
  - results.md
  - records.md
  - qutip.md
  - sweeps.md
  - performance.md
  - reference.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false }
