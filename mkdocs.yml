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
  - The method: method.md
  - The priors of restore: priors.md
  - Choosing a prior and a noise model: models.md
  - Operators and data: operators.md
  - Gallery: gallery.md
  - Measuring noise: noise.md
  - Choosing a sampler: samplers.md
  - Bring your own model: own-model.md
  - Extending:
      - An operator: extending/operator.md
      - A likelihood: extending/likelihood.md
      - A prior: extending/prior.md
      - A sampler: extending/sampler.md
      - A solver: extending/solver.md
      - A stopping rule: extending/stopping.md
  - The command: command.md
  - Files: files.md
  - PSFs: psfs.md
  - Data larger than memory: large-data.md
  - Long runs and many devices: long-runs.md
  - Troubleshooting: troubleshooting.md
  - Results: results.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture and contributing: architecture.md
