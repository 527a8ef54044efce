site_name: iesd
site_description: Rolling-horizon dispatch for sites with electricity, heat and gas
use_directory_urls: false # so that the pages also open from a folder

theme:
  name: material
  font: false # or each page would ask Google for fonts
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette: { primary: teal }
extra_css: [manual.css]

plugins:
  - search:
      separator: '[\s\-,.:;=()\[\]"/]+' # so that a word is also found within a dotted key or quotes

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      # The same anchors as on GitHub, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial:
      - From nothing to a first setpoint: guide.md
  - How-to:
      - configuration.md
      - recipes.md
      - contracts.md
      - files.md
      - feeds.md
      - backtest.md
      - commissioning.md
      - links.md
      - stress.md
      - deployment.md
      - dashboards.md
      - alarms.md
      - upgrading.md
  - Concepts:
      - how-it-works.md
      - safety.md
      - regulation.md
      - inputs.md
      - forecasts.md
      - reserves.md
      - commitments.md
      - ledger.md
      - model.md
      - architecture.md
  - Reference:
      - keys.md
      - warnings.md
      - operations.md
      - schema.md
      - performance.md
      - glossary.md
