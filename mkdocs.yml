site_name: torchlcg
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: "*.py"
not_in_nav: examples/*
hooks: [docs/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: readthedocs
  highlightjs: true
markdown_extensions: [tables, fenced_code, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: { warn_missing_types: false }
            merge_init_into_class: true
            show_source: false
            show_bases: false
            show_root_toc_entry: false
nav:
  - index.md
  - concepts.md
  - Tutorials: [tutorials/training.md, tutorials/layer.md, tutorials/portfolio.md, tutorials/imrt.md]
  - Guides:
      - solving.md
      - functions.md
      - domains.md
      - training.md
      - layers.md
      - portfolios.md
      - market-files.md
      - imrt.md
      - imrt-goals.md
      - imrt-files.md
      - gpus.md
      - clusters.md
  - Reference: [api/torchlcg.md, api/nn.md, api/optim.md, api/portfolio.md, api/imrt.md]
  - Background:
      - benchmarks.md
      - method.md
      - method-autograd.md
      - paper-portfolios.md
      - paper-imrt.md
      - contributing.md
