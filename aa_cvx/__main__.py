"""``python -m aa_cvx`` is the ``aa-cvx`` command."""

from aa_cvx.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
