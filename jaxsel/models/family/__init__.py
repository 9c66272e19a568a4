"""The front end of the models in `jaxsel.families`."""
