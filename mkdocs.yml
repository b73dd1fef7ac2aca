# `make docs` copies the pages, and the files that they link to, into docs_dir.
site_name: grid-orchestrator
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false  # so that the pages also open without a server
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # its fonts would come from the network
  palette: {primary: blue grey}
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub does

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            separate_signature: true

nav:
  - Start:
      - Overview: README.md
      - docs/tutorial.md
  - Guides:
      - docs/forecasts.md
      - docs/envelopes.md
      - docs/equations.md
      - docs/history.md
      - docs/your-own-optimiser.md
      - docs/operations.md
      - docs/not-certified.md
  - Background:
      - docs/methods.md
      - docs/certificates.md
      - docs/benchmarks.md
  - Reference:
      - docs/your-own-study.md
      - docs/simulators.md
      - docs/settings.md
      - docs/commands.md
      - docs/files.md
      - docs/networks.md
      - docs/tracking.md
      - docs/embedding.md
      - docs/regions.md
      - docs/python.md
      - docs/api.md
  - Bundled studies:
      - docs/studies/n1_dispatch.md
      - docs/studies/ac_dispatch.md
      - docs/studies/small_signal.md
      - docs/studies/lvdc.md
      - docs/studies/microgrid.md
      - docs/studies/load_shedding.md
  - Project:
      - docs/architecture.md
      - CHANGELOG.md
