apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: resolve
  path: system/flow/resolve
  description: Works out a flow's parameters, queues and processors from its blueprint.

workload:
  workspace: null
  flow_id: null
  name: null         # the blueprint's
  description: null
  blueprint: null    # checked by the server, and in one shape
  types: {}          # the stored definitions of its parameters
  given: {}
  attempts: 5        # before a processor sets a message aside
  concurrency:       # messages that one worker has in hand for a processor
    input: 1
    request: 8

workflow:
  # A value is the caller's, or else that of the parameter that controls it, or else the default.
  - step: start
    tool:
      kind: python
      input:
        declared: "{{ workload.blueprint.parameters }}"
        types: "{{ workload.types }}"
        given: "{{ workload.given or {} }}"
      code: |
        import re

        def as_text(value):
            return value if isinstance(value, str) else json.dumps(value)

        def definition_of(name):
            type_name = declared[name]["type"]
            if type_name not in types:
                raise ValueError(f"the parameter '{name}' has the type '{type_name}', "
                                 "and the workspace has no such parameter-type")
            definition = types[type_name]
            try:
                return {**(json.loads(definition) if isinstance(definition, str) else definition)}
            except (TypeError, ValueError):
                raise ValueError(f"the parameter-type '{type_name}' is not a JSON object")

        def chosen(name):
            while name not in given and declared[name]["controlled_by"]:
                name = declared[name]["controlled_by"]
            return given.get(name)

        def default(name):
            value, leader = definition_of(name).get("default"), declared[name]["controlled_by"]
            return default(leader) if value is None and leader else value

        def fault(text, rules):
            kind, value = rules.get("type"), text
            if kind == "boolean" and text not in ("true", "false"):
                return "true or false"
            if kind == "integer" and not re.fullmatch(r"[-+]?[0-9]+", text):
                return "an integer"
            if kind in ("integer", "number", "float"):
                if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
                    return "a number"
                value = float(text)
                least, most = (rules.get(k, rules.get(k + "imum")) for k in ("min", "max"))
                if least is not None and value < float(least):
                    return f"at least {least}"
                if most is not None and value > float(most):
                    return f"at most {most}"
            choices = [c["id"] if isinstance(c, dict) else c for c in rules.get("enum") or []]
            if choices and value not in choices and text not in map(as_text, choices):
                return "one of: " + ", ".join(map(as_text, choices))
            if len(text) < rules.get("minLength", 0):
                return f"at least {rules['minLength']} characters long"
            if len(text) > rules.get("maxLength", len(text)):
                return f"at most {rules['maxLength']} characters long"
            if not re.search(rules.get("pattern", ""), text):
                return f"a match for {rules['pattern']}"

        def check(name, text):
            try:
                wanted = fault(text, definition_of(name))
            except (LookupError, TypeError, ValueError, re.error) as error:
                raise ValueError(f"the parameter-type '{declared[name]['type']}' is faulty: {error}")
            if wanted:
                raise ValueError(f"the parameter '{name}' must be {wanted}, not '{text}'")

        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            if name not in declared:
                known = ", ".join(declared) or "none"
                raise ValueError(f"the blueprint has no parameter '{name}'; it has: {known}")
            if isinstance(value, (dict, list)):
                raise ValueError(f"the parameter '{name}' must be text, a number or a boolean")

        values = {}
        for name in declared:
            rules, value = definition_of(name), chosen(name)
            if value is None:
                value = default(name)
            else:
                check(name, as_text(value))
            if value is None and rules.get("required"):
                raise ValueError(f"the parameter '{name}' is required, and has no default")
            values[name] = "" if value is None else as_text(value)
        return values
    set: {ctx.parameters: "{{ start }}"}
    next: plan

  - step: plan
    tool:
      kind: python
      input: {flow: "{{ workload }}", parameters: "{{ ctx.parameters }}"}
      code: |
        import re

        blueprint = flow["blueprint"]
        variables = parameters | {"workspace": flow["workspace"], "id": flow["flow_id"]}
        variables |= {"class": flow["name"], "blueprint": flow["name"]}
        VARIABLE = re.compile(r"\{\{[^{}]*\}\}|\{([A-Za-z_][A-Za-z0-9_.-]*)\}")

        # One pass over each text, so a value that looks like a variable stays as it is.
        def fill(value):
            if isinstance(value, str):
                return VARIABLE.sub(lambda m: variables[m[1]] if m[1] else m[0], value)
            if isinstance(value, dict):
                return {key: fill(item) for key, item in value.items()}
            return [fill(item) for item in value] if isinstance(value, list) else value

        # Every queue that is named gets made. One that any template names literally is kept.
        users = [p["topics"] for p in blueprint["processors"]] + [*blueprint["interfaces"].values()]
        templates_of = {}
        for template in [template for user in users for template in user.values()]:
            templates_of.setdefault(fill(template), []).append(template)
        queues = [
            {
                "queue": queue,
                "keep": any("{" not in template for template in templates),
                "per_workspace": any("{workspace}" in template for template in templates),
            }
            for queue, templates in templates_of.items()
        ]

        def work_of(processor):
            topics, serves = processor["topics"], "request" in processor["topics"]
            source, sink = ("request", "response") if serves else ("input", "output")
            return {
                "playbook": processor["playbook"],
                "input": source,
                "output": sink if sink in topics else None,
                "answers": serves,  # its caller hears of a failure at once, and may try again
                "attempts": flow["attempts"],
                "concurrency": flow["concurrency"][source],
            }

        processors = {}
        for processor in fill(blueprint["processors"]):
            key = f"{processor['name']}:{processor['variant']}"
            if key in processors:
                raise ValueError(f"two of the blueprint's processors come to be named {key}")
            processors[key] = processor | {"work": processor["playbook"] and work_of(processor)}

        result = {
            "blueprint": flow["name"],
            "description": flow["description"] or blueprint["description"],
            "parameters": parameters,
            "interfaces": fill(blueprint["interfaces"]),
            "queues": queues,
            "processors": list(processors.values()),
        }
