site_name: casmhe
site_description: Battery state of charge and circuit parameters by moving-horizon estimation, on CasADi
site_dir: out/site
strict: true
use_directory_urls: false  # so that a page's address is as deep as its file, and an <img> finds its picture
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/mkdocs_hooks.py]
watch: [README.md, CONTRIBUTING.md]

# Paths start at the top of the repository; see the hooks.
nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - Guide:
      - docs/labels.md
      - docs/files.md
      - docs/binary-logs.md
      - docs/model.md
      - docs/fitting.md
      - docs/hindsight.md
      - docs/health.md
      - docs/packs.md
      - docs/limits.md
      - docs/thermal.md
      - docs/live.md
      - docs/faults.md
      - docs/checks.md
      - docs/methods.md
      - docs/constraints.md
      - docs/elements.md
      - docs/own-model.md
      - docs/studies.md
      - docs/observability.md
      - docs/export.md
      - docs/controller-state.md
      - docs/fleets.md
  - Look-up:
      - docs/reference.md
      - docs/api.md
      - docs/tuning.md
  - Measurements:
      - docs/accuracy.md
      - docs/performance.md
      - docs/paper.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md

# In a strict build, each warning is an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own, so that nothing comes from the network
  features: [content.code.copy, navigation.sections, search.highlight, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors that GitHub makes

plugins:
  - search:
      separator: '[\s\-,:()\[\]=`"/]+|\.(?!\d)'  # so that "fit" finds casmhe.fit(logs)
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/griffe_public_api.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            group_by_category: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_object_full_path: true  # so that the search tells Estimator.step from Observer.step
            show_root_toc_entry: false
            show_source: false
            show_symbol_type_heading: true
