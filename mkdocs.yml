# `mkdocs build` writes the manual to build/site, which opens from files and fetches nothing.
site_name: jaxsel
site_description: Sample-selection models on JAX
site_dir: build/site
strict: true
exclude_docs: "*.py"
hooks: [docs/theme/hooks.py]
extra_css: [theme/extra.css]
extra:
  generator: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: blue grey
    accent: deep orange
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on a forge.
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode

plugins:
  - search:
      # Also split at dots and brackets, so that "sample" finds `model.sample()`.
      separator: '[\s\-,:=()\[\]"]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/theme/reference.py]
            heading_level: 3
            filters: ["!^(_|(matrix|mixing_doubts|moments|propagate|to_dict|transform|uncertainty|warn|with_records)$)"]
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_labels: false
            show_attribute_values: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              # One line may describe several arguments, which the parser would warn of.
              warnings: false
              returns_multiple_items: false
              returns_named_value: false

nav:
  - Home: index.md
  - Start here:
      - getting-started.md
      - models.md
      - coming-from-stata-or-r.md
  - Tutorials:
      - Wages: tutorials/wages.md
      - tutorials/attrition.md
      - A simulation study: tutorials/simulation.md
  - Selection models:
      - heckman.md
      - error-laws.md
      - copulas.md
      - smooth-terms.md
      - panels.md
      - multinomial-selection.md
      - bounds.md
  - Other models:
      - Linear models: linear-models.md
      - choices-and-counts.md
      - several-responses.md
      - durations.md
  - Data:
      - data-files.md
      - formulas.md
      - omitted-terms.md
  - Estimation:
      - inference.md
      - sampling.md
      - warnings.md
  - After a fit:
      - prediction.md
      - averages.md
      - model-comparison.md
      - tables-and-plots.md
      - referee.md
      - sensitivity.md
      - imputation.md
  - Simulation studies:
      - studies.md
      - gpus-and-clusters.md
  - Evidence:
      - The papers: papers.md
      - replications/README.md
      - benchmarks.md
  - Reference:
      - api.md
      - limits-and-formats.md
      - Architecture: architecture.md
      - extending.md
      - bibliography.md
