site_name: semirep_sm
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/build.py]
exclude_docs: |
  build.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - examples.md
  - Models:
      - models.md
      - formulas.md
      - curves.md
      - surfaces.md
      - spread.md
      - mixed.md
      - panels.md
      - surveys.md
      - likelihoods.md
      - boundaries.md
  - Questions:
      - summaries.md
      - missing.md
      - checks.md
  - Evidence:
      - validation.md
      - validation/curves.md
      - validation/surfaces.md
      - validation/shares.md
      - validation/dropout.md
      - validation/checks.md
      - validation/errors.md
      - validation/surveys.md
      - validation/mixed.md
      - validation/numpyro.md
      - performance.md
      - limits.md
  - Look-up:
      - reference.md
      - api.md
      - saving.md
      - migrating.md
      - method.md
      - code.md
