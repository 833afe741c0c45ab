import sys

from ebse_can.cli import main

sys.exit(main())
