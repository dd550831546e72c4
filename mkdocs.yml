# `make site` builds the manual into site/. It opens from disk, and makes no request to any other host.
site_name: koopower
site_description: Koopman eigenvalues and eigenfunctions by neural power iteration
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css:
  - site.css

hooks:
  - docs/hooks.py

plugins:
  - search
  # A browser lets no page on disk fetch the search index, so this plugin stores it as a script.
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

# Unless a polyfill has "iframe-worker" in its name, the offline plugin adds one from another host.
extra:
  polyfills:
    - iframe-worker.js

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that one link serves the plain file and the site.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - gallery.md
      - primer.md
      - sunspots.md
      - choosing.md
      - migrating.md
  - Guides:
      - data.md
      - formats.md
      - fields.md
      - molecules.md
      - forecasts.md
      - control.md
      - simulators.md
      - attractors.md
      - python.md
  - Reference:
      - results.md
      - trust.md
      - configuration.md
      - scale.md
      - api.md
  - Method and evidence:
      - algorithm.md
      - dynamics.md
      - estimation.md
      - experiments.md
      - paper.md
      - benchmarks.md
      - scoreboard.md
  - Development:
      - extending.md
      - architecture.md
