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
  - Start: [index.md, install.md, benchmarks.md, upgrading.md]
  - Tutorials: [tutorials/table.md, tutorials/stream.md, tutorials/network.md]
  - Models: [table_model.md, structure.md, reading.md, dpglm.md, ensembles.md, matrix_dp.md, adjustment.md, probit.md, latent_factor.md, changepoints.md, alerts.md, prior_check.md, methods.md]
  - Commands: [configuration.md, data.md, detect.md, sweeps.md]
  - In your code: [training.md, scale.md, networks.md, sklearn.md, hard_data.md, contributing.md]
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
