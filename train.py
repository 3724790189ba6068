"""The `tabconv` command, for a checkout: `python train.py --help`."""

import sys

if __name__ == "__main__":
    # The installed package has the native kernels, so the bare sources beside this file must not hide it.
    sys.path.append(sys.path.pop(0))
    from tabconv_pl.cli import main

    main()
