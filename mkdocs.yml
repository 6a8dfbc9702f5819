site_name: mvdp_torch
site_dir: build/site
strict: true
use_directory_urls: false  # So that the site opens from disk.

theme:
  name: material
  font: false  # Nothing is fetched from the network.
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [wide.css]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
validation: {anchors: warn, omitted_files: warn}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [.ci/docstrings.py]
            filters: ["!^_"]
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false

nav:
  - Start: [index.md, upgrading.md]
  - In your network: [tutorials/network.md, networks.md, training.md, scale.md]
  - The train command: [configuration.md, data.md, papers.md]
  - On a table: [tutorials/table.md, table_model.md, structure.md, reading.md]
  - The detector: [tutorials/stream.md, changepoints.md, alerts.md, detect.md]
  - The papers' models: [dpglm.md, matrix_dp.md, factors.md]
  - About: [benchmarks.md, methods.md, contributing.md]
  - Reference:
      - reference/index.md
      - reference/nn.md
      - reference/estimators.md
      - reference/changepoint.md
      - reference/distributions.md
      - reference/optim.md
      - reference/posteriors.md
      - reference/samplers.md
      - reference/evaluation.md
      - reference/data.md
      - reference/hard_data.md
