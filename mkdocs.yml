site_name: gpucluster
site_description: Clustering for large tables and embeddings, on CUDA or CPU

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Use the command: command.md
      - Cluster categories: categories.md
      - Handle missing values: missing.md
      - Cluster embeddings and text: embeddings.md
      - Cluster large data: large-data.md
      - Use a GPU: gpu.md
      - Describe and plot clusters: describe.md
      - Save a model: saving.md
      - Upgrade: upgrading.md
  - Explanation:
      - Choosing a method: methods.md
      - AutoCluster: auto-cluster.md
      - Quality: quality.md
      - Speed: speed.md
      - Published methods: papers.md
      - Architecture: architecture.md
  - Reference:
      - Common behaviour: api.md
      - Main estimators: reference/estimators.md
      - Published estimators: reference/published.md
      - Functions and records: reference/functions.md
      - File formats: files.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            extensions: [.ci/griffe_types.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
