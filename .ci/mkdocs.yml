site_name: jaxbsw
site_description: B-spline wavelets for data that is not evenly spaced, in JAX
docs_dir: ../docs
site_dir: ../site
strict: true
theme:
  name: material
  font: false
  features: [navigation.footer, navigation.expand, toc.integrate]
extra_css: [site.css]
hooks: [mathml.py, reference.py]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_signature_annotations: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_", "^__call__$"]
nav:
  - Home: index.md
  - Learn: [idea.md, tutorial.md, maps.md, descent.md]
  - Guides:
      [fitting.md, denoising.md, scales.md, choosing.md, thresholding.md, learning.md, extending.md, models.md, solvers.md, jax.md, migrating.md]
  - Reference: [api.md, inputs.md, accuracy.md, performance.md, limits.md, format.md]
  - Background: [method.md, estimators.md, paper.md, references.md, contributing.md]
