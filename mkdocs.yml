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
  - install.md
  - tutorial.md
  - coming-from.md
  - which-estimator.md
  - How to:
      - data.md
      - shares.md
      - control-function.md
      - rankings.md
      - files.md
      - estimators.md
      - terms.md
      - comparing.md
      - answers.md
      - tables.md
      - uncertainty.md
      - profile-intervals.md
      - constraints.md
      - plots.md
      - command-line.md
      - smooth-mixture.md
      - smooth-weights.md
      - latent-classes.md
      - hierarchical-bayes.md
      - bayes.md
      - pymc.md
      - wtp-space.md
      - kernels.md
      - simulation.md
      - scale.md
  - Background:
      - method.md
      - samplers.md
      - theory.md
      - replication.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - reference.md
      - file-format.md
