"""From Jinja templates to IR. Jinja2 supplies the parser and nothing else."""
