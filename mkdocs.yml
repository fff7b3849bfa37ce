site_name: nur_async
site_description: An asyncio driver for Nordic ID NUR and metraTec UHF RFID readers
site_dir: build/site
strict: true
use_directory_urls: false  # so that the built site opens from disk
hooks: [.ci/generated_pages.py, .ci/reference_check.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_overloads: false
            members_order: source
            docstring_section_style: list
            separate_signature: true
            show_signature_annotations: true
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
      - rfid.md
  - How-tos:
      - With a reader:
          - check.md
          - troubleshooting.md
          - firmware.md
          - cli-setup.md
      - Doors and shelves:
          - how-to/dock-door.md
          - how-to/two-doors.md
          - how-to/cabinet.md
          - how-to/race-timing.md
          - how-to/gpio-trigger.md
          - how-to/count-stock.md
          - how-to/commissioning.md
      - Tags:
          - how-to/encode-and-lock.md
          - how-to/scan-and-encode.md
          - how-to/temperature.md
          - cli-tags.md
      - In your program:
          - how-to/migrate.md
          - how-to/fastapi.md
          - how-to/flask.md
          - how-to/notebook.md
          - how-to/testing.md
          - how-to/systemd.md
          - how-to/where-is-everything.md
      - The project:
          - upgrading.md
          - contributing.md
  - Explanation:
      - The library:
          - api.md
          - streams.md
          - tags.md
          - events.md
          - pins.md
          - fleet.md
          - presence.md
          - gs1.md
          - handhelds.md
          - metratec-at.md
          - blocking.md
          - tables.md
          - captures.md
          - simulators.md
          - cli.md
      - The gateway:
          - gateway.md
          - mqtt.md
          - webhook.md
          - gateway-http.md
      - What to rely on:
          - guarantees.md
          - departures.md
          - performance.md
          - architecture.md
  - Reference:
      - Python:
          - reference/nur_async.md
          - reference/NurReader.md
          - reference/MetratecReader.md
          - reference/MetratecAtReader.md
          - reference/nur_async.services.md
          - reference/nur_async.blocking.md
          - reference/nur_async.nur.md
          - reference/nur_async.metratec.md
          - reference/nur_async.sim.md
      - reference/commands.md
      - gateway-configuration.md
      - commands.md
      - bounds.md
