site_name: rcgrid
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: false
            show_bases: false
            show_root_heading: true
            show_source: false
            inherited_members: true
            extensions: [scripts/docstrings.py]
nav:
  - Home: index.md
  - Start:
      - install.md
      - tutorial.md
      - tutorial-experiment.md
      - coming-from.md
      - which-estimator.md
  - Data:
      - data.md
      - weights.md
      - files.md
      - shares.md
      - rankings.md
      - scale.md
  - Models:
      - estimators.md
      - terms.md
      - wtp-space.md
      - kernels.md
      - control-function.md
      - constraints.md
  - Estimators:
      - smooth-mixture.md
      - hierarchical-bayes.md
      - latent-classes.md
      - smooth-weights.md
      - bayes.md
      - pymc.md
  - Results:
      - answers.md
      - uncertainty.md
      - profile-intervals.md
      - comparing.md
      - tables.md
      - plots.md
  - Without Python:
      - command-line.md
      - report.md
  - Methods:
      - method.md
      - samplers.md
      - theory.md
      - replication.md
      - simulation.md
      - benchmarks.md
      - bibliography.md
  - Reference:
      - reference.md
      - file-format.md
      - architecture.md
