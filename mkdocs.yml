site_name: ldiv-polars
site_description: Publish a table about people as l-diverse clusters.
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, ldiv_polars]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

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
            docstring_style: google
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - How to:
      - rules.md
      - assess.md
      - frames.md
      - attributes.md
      - metrics.md
      - forms.md
      - files.md
      - sources.md
      - csv.md
      - policy.md
      - audit.md
      - report.md
      - reading.md
      - history.md
      - scale.md
      - dagster.md
  - Background:
      - privacy.md
      - method.md
      - general-search.md
      - graph-core.md
      - benchmarks.md
  - Reference:
      - api.md
      - cli.md
      - limits.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md
