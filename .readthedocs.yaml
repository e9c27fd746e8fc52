version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.13"
  commands:
    - make docs SITE="$READTHEDOCS_OUTPUT/html"
