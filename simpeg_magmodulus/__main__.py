"""``python -m simpeg_magmodulus`` is the ``magmodulus`` command."""

from ._command.cli import main

raise SystemExit(main())
