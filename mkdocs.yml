site_name: appf-uq
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            force_inspection: true # many methods are functions of other modules
            inherited_members: true
            filters: ["!^_"]
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
nav:
  - index.md
  - Tutorials:
      - tutorials/planner.md
      - tutorials/decision.md
      - tutorials/surrogate.md
      - tutorials/sensitivity.md
      - tutorials/samplers.md
  - Describe: [feeders.md, balanced.md, der.md, profiles.md, study-file.md, studies.md]
  - Ask: [causes.md, rare-events.md, hosting.md, connections.md, time-series.md, plans.md, readings.md, report.md]
  - Quantify: [samplers.md, methods.md, surrogates.md, sensitivity.md, own-solver.md]
  - Run: [commands.md, power-flow.md, long-runs.md]
  - Trust: [accuracy.md, benchmarks.md, method.md, paper.md]
  - Look up: [reference.md, glossary.md, architecture.md]
