site_name: reader-ctl
hooks: [scripts/manual_hooks.py]

theme:
  name: material
  font: false  # Nothing is loaded from the network.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

extra:
  generator: false
  polyfills: [assets/iframe-worker.js]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: { permalink: true }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list

nav:
  - index.md
  - Get started:
      - rigs.md
      - guide-dry-run.md
      - selftest.md
      - guide-testbed.md
      - guide-campaign.md
      - inventory.md
      - locate.md
      - guide-survey.md
  - Design beams:
      - scenario.md
      - model.md
      - rooms.md
      - design.md
      - workbench.md
      - study.md
      - paper.md
  - Set up a rig:
      - safety.md
      - simulator.md
      - sdr.md
      - iio.md
      - soapy.md
      - users.md
      - readers.md
      - ports.md
      - analog.md
      - remote.md
  - Measure:
      - sounding.md
      - calibration.md
      - characterise.md
      - report.md
      - importing.md
      - decode.md
  - Look up:
      - commands.md
      - api.md
      - files.md
      - run-file.md
      - glossary.md
      - measured.md
  - Extend it:
      - drivers.md
      - architecture.md
