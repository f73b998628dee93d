site_name: jaxsapg
site_description: Bayesian inverse problems in JAX that set their own parameters
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }
hooks: [docs/_tutorials.py]
exclude_docs: "_*"
validation: { anchors: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 80
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/one-image.ipynb
      - tutorials/model-from-parts.ipynb
      - tutorials/sapg-by-hand.ipynb
      - tutorials/replicates.ipynb
      - tutorials/scan.ipynb
      - tutorials/unknown-blur.ipynb
      - tutorials/gallery.ipynb
      - tutorials/filters.ipynb
  - How-to guides:
      - Images:
          - command.md
          - psfs.md
          - blind.md
          - priors.md
          - noise.md
          - instruments.md
          - spikes.md
          - time.md
          - plans.md
          - large-data.md
      - Models:
          - models.md
          - operators.md
          - own-model.md
          - samplers.md
          - own-loop.md
          - notebooks.md
          - long-runs.md
      - New classes:
          - extending/operator.md
          - extending/likelihood.md
          - extending/prior.md
          - extending/sampler.md
          - extending/solver.md
          - extending/stopping.md
          - extending/method.md
      - troubleshooting.md
  - Explanation:
      - method.md
      - restore.md
      - results.md
      - papers.md
      - performance.md
      - architecture.md
  - Reference:
      - api.md
      - files.md
      - terms.md
      - changelog.md
