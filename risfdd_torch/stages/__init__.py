"""The stages of a link, each a module."""
