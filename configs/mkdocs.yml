# `make manual` builds this. A broken link or anchor, or a page that is left out below, fails the build.
site_name: SPEDEN
docs_dir: ../docs
site_dir: ../out/manual
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Getting started:
      - install.md
      - tutorials/raw-hits.md
      - tutorials/two-states.md
      - tutorials/one-pattern.md
      - tutorials/tilt-series.md
      - tutorials/bragg-scan.md
  - Judging a result:
      - report.md
      - symptoms.md
      - experiment.md
  - Your data:
      - inputs.md
      - containers.md
      - dragonfly.md
      - hits.md
      - orientations.md
      - shots.md
      - classes.md
      - solids.md
      - symmetry.md
      - complex.md
      - tilts.md
      - bragg.md
      - beamlines.md
      - scans.md
      - priors.md
  - Running:
      - cluster.md
      - checkpoint.md
      - troubleshooting.md
  - Reference:
      - commands.md
      - settings.md
      - outputs.md
      - python.md
      - steps.md
      - simulate.md
      - compare.md
      - tools.md
      - glossary.md
  - How it works:
      - method.md
      - validation.md
      - accuracy.md
      - measured.md
      - performance.md
      - paper.md
      - architecture.md
      - contributing.md
