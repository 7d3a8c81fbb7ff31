"""From a playbook's YAML tree to a checked model (`read_*`), and on to IR (`lower_*`)."""
