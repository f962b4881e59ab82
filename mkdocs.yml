site_name: randjax
site_description: Gradient-free minimisation of noisy functions in JAX
site_dir: build/site
exclude_docs: site/
hooks:
  - docs/site/pages.py
watch: [README.md, randjax]

# A pattern stands for those of its pages that are not listed before it.
nav:
  - Start:
      - index.md
      - tutorial.md
      - Examples: examples/index.md
  - Minimise:
      - minimize.md
      - variables.md
      - black_box.md
      - costly_runs.md
      - checkpoints.md
      - ask_tell.md
      - gradients.md
      - evolution_strategies.md
      - other_frameworks.md
      - caching.md
  - Methods:
      - methods/README.md
      - methods/auto.md
      - methods/trust_region.md
      - methods/*.md
      - theory.md
  - Compare:
      - evaluation.md
      - experiments.md
      - statistics.md
      - problems.md
      - solvers.md
      - command_line.md
      - results_format.md
  - Extend:
      - plugins.md
      - hooks.md
      - conformance.md
      - architecture.md
      - contributing.md
      - Plugins:
          - plugins/*.md
  - Measurements:
      - quality.md
      - failures.md
      - speed.md
  - API:
      - api/*.md
  - More:
      - "*.md"

validation:
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn

theme:
  name: material
  font: false # The site fetches nothing from the network.
  icon:
    logo: material/chart-scatter-plot
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
  palette:
    primary: blue grey
    accent: teal

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warnings: false # Types are in the signatures, and some lines describe several names.
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
