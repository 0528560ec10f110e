site_name: pleass_dask
theme:
  name: material
  font: false
nav:
  - index.md
  - How to:
      - data.md
      - measurements.md
      - markers.md
      - outcomes.md
      - windows.md
      - forecasts.md
      - validation.md
      - report.md
      - scoring.md
      - monitoring.md
      - recipes.md
      - clusters.md
  - Background:
      - method.md
      - real-data.md
      - accuracy.md
      - speed.md
      - when-not.md
  - Reference:
      - api.md
      - formats.md
      - from-r.md
      - contributing.md
markdown_extensions:
  - pymdownx.superfences
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
