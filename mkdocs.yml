site_name: ebse-can
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start: [idea.md, tutorial.md, deploy.md]
  - Guides:
      [process.md, motion.md, drives.md, faults.md, fit.md, overbooking.md, firmware.md, upgrading.md]
  - Reference:
      [files.md, drivers.md, devices.md, commands.md, status.md, board.md, recordings.md, python.md,
       protocol.md]
  - Background: [method.md, budget-trigger.md, figures.md, architecture.md]
