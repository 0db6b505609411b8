"""Stages composed into links: a channel goes in and beams come out."""
