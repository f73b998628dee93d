"""One module for each study, with a `Settings` schema and a `run(settings, bench)`."""
