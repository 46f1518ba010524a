"""The Jinja2 templates of the HTML report, installed as ``kdbformula.templates``."""
