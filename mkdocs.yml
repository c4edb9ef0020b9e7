site_name: jaxnmix
site_description: N-mixture models on JAX
use_directory_urls: false # so that the pages also open from a folder, with no server
hooks: [docs/hooks.py]
watch: [README.md, examples, jaxnmix]
exclude_docs: |
  /hooks.py
  __pycache__/

theme:
  name: material
  font: false
  palette:
    primary: teal
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            heading_level: 3
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      # GitHub's anchors, so that one link serves in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Start:
      - Home: index.md
      - install.md
      - tutorial.md
      - models.md
  - Guides:
      - data.md
      - formulas.md
      - random-effects.md
      - distance.md
      - inference.md
      - regions.md
      - checking.md
      - large-populations.md
      - command-line.md
      - jax.md
      - troubleshooting.md
      - unmarked.md
  - Background:
      - methods.md
      - studies.md
      - performance.md
      - credits.md
  - Look-up:
      - api.md
      - reference.md
      - saved-fits.md
      - examples/index.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md
