site_name: jaxsapg
site_description: Bayesian inverse problems in JAX that set their own parameters
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - Getting started: index.md
  - Terms: terms.md
  - Restoring a file:
      - The command: command.md
      - Files: files.md
      - PSFs: psfs.md
      - When the blur is unknown: blind.md
      - The priors of restore: priors.md
      - MRI, CT and other instruments: instruments.md
      - Measuring noise: noise.md
      - Many images of one kind: plans.md
      - Data larger than memory: large-data.md
  - Fitting a model:
      - Choosing a prior and a noise model: models.md
      - Operators and data: operators.md
      - Spikes and other exact zeros: spikes.md
      - Time-lapses: time.md
      - Gallery: gallery.md
      - Choosing a sampler: samplers.md
      - Bring your own model: own-model.md
      - Write your own loop: own-loop.md
      - Long runs and many devices: long-runs.md
  - Extending:
      - An operator: extending/operator.md
      - A likelihood: extending/likelihood.md
      - A prior: extending/prior.md
      - A sampler: extending/sampler.md
      - A solver: extending/solver.md
      - A stopping rule: extending/stopping.md
      - A method for restore: extending/method.md
  - Troubleshooting: troubleshooting.md
  - The method: method.md
  - Evidence:
      - Results: results.md
      - The papers: papers.md
      - Performance: performance.md
  - API reference: api.md
  - Architecture and contributing: architecture.md
  - Changelog: changelog.md
