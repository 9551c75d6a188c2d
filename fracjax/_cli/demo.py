"""`fracjax demo`."""


def run(args):
    return 0
