"""The flags of each sub-command. Nothing here imports the engine, so that --help is instant."""
