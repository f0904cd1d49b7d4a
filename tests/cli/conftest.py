from command_line import chain, chess  # noqa: F401
