site_name: pleass_dask
theme:
  name: material
  font: false
extra_css:
  - wide.css
nav:
  - index.md
  - Get data in:
      - data.md
      - recipes.md
  - Fit:
      - markers.md
      - outcomes.md
      - windows.md
  - Validate:
      - validation.md
  - Put in service:
      - scoring.md
  - Scale out:
      - clusters.md
      - speed.md
  - Reference:
      - method.md
      - accuracy.md
      - when-not.md
      - api.md
      - formats.md
      - changelog.md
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
