apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: orchestrate
  path: system/orchestrate
  description: One drive of a composition's run. It decides what happens next.

# A drive is shown the signals that wait for a run, and the few nodes of its graph near them. It has
# no effects: it answers with decisions, which the server applies all at once or not at all.
#
#   run ── formula ─┬─ health-gate        pending ─> ready ─> running ─> completed, failed
#                   └─ task ── item          │         ^         │
#                                         skipped      └─ waiting ┘
#
# A node that is over sends `reached` along its edges, and `part_ended` to the node that it is a
# part of. docs/compositions.md lists the signals, the decisions and the fields of a node. Runs that
# are under way change over to a new version at once, so keep the meaning of those fields.
workload:
  longest_retry_delay: 300  # seconds, unless a task's first delay is longer
  shortest_check: 1         # seconds that a gate's last check may take
  most_calls: 128           # that one drive starts, so that applying it stays quick
  # The server gives these.
  now: 0
  signals: []
  nodes: []

workflow:
  - step: decide
    tool:
      kind: python
      input: {drive: "{{ workload }}"}
      code: |
        assert drive["nodes"], "this playbook is run by the server, for a composition"
        BLANK = {"status": "pending", "queue": None, "error": None, "attempt": 0, "stamp": 0}
        now, inbox = drive["now"], drive["signals"]
        nodes = {node["id"]: BLANK | node for node in drive["nodes"]}
        run, changed = nodes[0], {0}
        decided = {"signals": [], "calls": [], "events": [], "hurry": False, "end": None}


        # --- Telling others

        def store_signal(signal, after=0):
            decided["signals"].append({"after": after, "signal": signal})

        def send(to, what, **news):
            """A node in sight is told in this drive, and any other in the next."""
            signal = {"to": to, "what": what, **news}
            if to in nodes:
                inbox.append(signal)
            else:
                store_signal(signal)

        def follow(edges, status, stamp):
            """No condition holds for `barred`: the way into a formula that does not start."""
            for to, condition in edges:
                holds = status != "barred" and condition in (status, "always")
                send(to, "reached", status=status, holds=holds, stamp=stamp)

        def announce(event, node, error=None):
            decided["events"].append({"name": event, "about": node["name"], "error": error})


        # --- Changing a node's status

        def move(node, status, queue=None):
            if node["queue"]:
                run["queued"][node["queue"]] -= 1
            if queue:
                run["queued"][queue] += 1
            node.update(status=status, queue=queue)
            changed.add(node["id"])

        def wait(node, seconds):
            """The node holds no slot meanwhile. The server wakes it."""
            if seconds and not run["halted"]:
                move(node, "waiting")
                store_signal({"to": node["id"], "what": "woken"}, after=seconds)
            else:
                move(node, "ready", "tasks")

        def settle(node, status):
            """The node is over."""
            move(node, status)
            error = node["error"] if status == "failed" else None
            if error and run["fail_fast"]:
                run["halted"] = True
                decided["hurry"] = True  # ends every wait
            is_gate = node["kind"] == "health-gate"
            if is_gate and status != "skipped":
                announce("healthgate.failed" if error else "healthgate.passed", node, error)
            is_barred = node.get("barred") or (is_gate and status != "completed")
            stamp = max(node["stamp"], node.get("newest_part", 0))
            follow(node["next"], "barred" if is_barred else status, stamp)
            send(node.get("parent", 0), "part_ended", kind=node["kind"], name=node["name"],
                 status=status, error=error, cut_short=node.get("cut_short"), stamp=stamp)


        # --- What each signal does

        def started(node, signal):
            run.update(running=0, open_formulas=0, alone=False, halted=False, failures=0)
            run.update(queued={"formulas": 0, "lone_formulas": 0, "tasks": 0})
            follow(run["next"], "completed", 0)

        def reached(node, signal):
            """One edge has been decided. The node runs if all of its edges hold."""
            if node["kind"] == "relay":
                return follow(node["next"], signal["status"], signal["stamp"])
            node["waits"] -= 1
            node["stamp"] = max(node["stamp"], signal["stamp"])
            if not signal["holds"]:
                node["unwanted"] = True
            if signal["status"] == "barred":
                node["barred"] = True
            if node["waits"]:
                return
            if node["kind"] == "formula" and node.get("unwanted"):
                follow(node["first"], "barred", node["stamp"])
            elif node["kind"] == "formula":
                move(node, "ready", "formulas" if node["parallel"] else "lone_formulas")
            elif node.get("unwanted"):
                settle(node, "skipped")
            else:
                move(node, "ready", "tasks")

        def woken(node, signal):
            if node is not run:
                move(node, "ready", "tasks")

        def call_ended(node, signal):
            run["running"] -= 1
            node.update(error=signal["error"], stamp=signal["stamp"])
            if node["kind"] == "health-gate":
                judge_check(node, signal)
            elif node["error"] and node["attempt"] <= node["retries"]:
                wait(node, retry_delay(node))
            elif node["error"]:
                settle(node, "failed")
            elif node["loop"]:
                take_page(node, signal["report"])
            else:
                settle(node, "completed")

        def part_ended(whole, part):
            """The part is an item of a task, a task or gate of a formula, or a formula of the run."""
            whole["left"] -= 1
            whole["newest_part"] = max(whole.get("newest_part", 0), part["stamp"])
            whole["cut_short"] = whole.get("cut_short") or part["cut_short"]
            if whole["kind"] == "formula":
                return take_part_of_formula(whole, part)
            whole["error"] = whole["error"] or part["error"]
            if whole["kind"] == "task":
                release_items(whole)
            elif whole["left"] == 0:
                end_run()


        # --- Retries and gates

        def retry_delay(node):
            doubled = node["retry_delay"] * 2 ** min(node["attempt"] - 1, 30)
            return min(doubled, max(drive["longest_retry_delay"], node["retry_delay"]))

        def judge_check(gate, signal):
            report = signal["report"] or {"holds": False, "why": signal["error"]}
            gate["error"] = None if report["holds"] else report["why"]
            if report["holds"]:
                settle(gate, "completed")
            elif signal.get("reused"):  # it is the last check of the run that this one retries
                wait(gate, 0)
            elif report.get("code") == "DENIED":  # waiting will not change the grant
                settle(gate, "failed")
            elif now >= gate["deadline"]:
                late = f"timed out after {gate['timeout']:g} s"
                gate["error"] = f"{late}; at the last check, {report['why']}"
                settle(gate, "failed")
            else:
                wait(gate, min(gate["interval"], gate["deadline"] - now))


        # --- Fan-out. A list is one page. A cursor's next page is fetched when its items are over.

        def take_page(task, page):
            listed = task.get("total", 0)
            task.update(released=listed, total=listed + page["count"], left=0, attempt=0)
            task.update(pages=task.get("pages", 0) + 1, is_last=page["is_last"])
            task["max_in_flight"] = min(page["max_in_flight"], run["max_parallel_tasks"])
            release_items(task)

        def release_items(task):
            """Only the items in flight are nodes, so a long list costs a drive nothing."""
            is_stopped = task["error"] or task.get("cut_short")
            room = 0 if is_stopped else task["max_in_flight"] - task["left"]
            for _ in range(min(room, task["total"] - task["released"])):
                move(new_item(task), "ready", "tasks")
            if task["left"]:
                return
            if is_stopped:
                settle(task, "failed" if task["error"] else "skipped")
            elif task["is_last"]:
                settle(task, "completed")
            else:
                move(task, "ready", "tasks")

        def new_item(task):
            inherited = ("name", "retries", "retry_delay", "timeout", "stamp")
            item = BLANK | {key: task[key] for key in inherited}
            item.update(id=run["free_id"], kind="item", parent=task["id"], number=task["released"])
            item.update(total=task["total"] if task["loop"] == "list" else None, loop=None)
            item.update(next=[], near=[task["id"], *task["near"]])
            nodes[item["id"]] = item
            run["free_id"] += 1
            task.update(released=task["released"] + 1, left=task["left"] + 1)
            return item


        # --- Formulas, and the end of the run

        def open_formula(formula):
            if run["halted"]:
                move(formula, "pending")
                return follow(formula["first"], "barred", formula["stamp"])
            move(formula, "running")
            run.update(open_formulas=run["open_formulas"] + 1, alone=not formula["parallel"])
            if not formula["has_gate"]:
                announce("formula.started", formula)
            follow(formula["first"], "completed", formula["stamp"])

        def take_part_of_formula(formula, part):
            if part["error"]:
                run["failures"] += 1
                formula["error"] = formula["error"] or f"{part['name']} failed: {part['error']}"
            if part["kind"] == "health-gate" and part["status"] == "completed":
                announce("formula.started", formula)
            if formula["left"] == 0:
                close_formula(formula)

        def close_formula(formula):
            if formula["status"] != "running":
                return settle(formula, "skipped")
            run.update(open_formulas=run["open_formulas"] - 1, alone=False)
            error = formula["error"] or ("stopped by `fail_fast`" if formula["cut_short"] else None)
            announce("formula.failed" if error else "formula.completed", formula, error)
            settle(formula, "failed" if error else "completed")

        def end_run():
            more = f" (and {run['failures'] - 1} more)" if run["failures"] > 1 else ""
            decided["end"] = {"error": run["error"] and run["error"] + more}


        # --- Starting what is ready

        def has_room(queue):
            if run["halted"]:
                return True  # what is ready leaves its queue only to be skipped
            if queue == "tasks":
                return run["running"] < run["max_parallel_tasks"]
            if queue == "lone_formulas":
                return run["open_formulas"] == 0
            return not run["alone"]

        def start_call(node):
            is_gate = node["kind"] == "health-gate"
            if run["halted"]:
                node["cut_short"] = True
                return settle(node, "failed" if node["error"] and not is_gate else "skipped")
            move(node, "running")
            run["running"] += 1
            node["attempt"] += 1
            # A result from an earlier run will do, if it is newer than all that it was made from.
            call = {"node": node["id"], "task": node["id"], "part": "task", "since": node["stamp"]}
            call.update(attempt=node["attempt"], timeout=node["timeout"])
            if is_gate:
                if node["attempt"] == 1:
                    node["deadline"] = now + node["timeout"]
                    announce("healthgate.checking", node)
                time_left = node["deadline"] - now
                call.update(part="check", timeout=max(time_left, drive["shortest_check"]))
            elif node["kind"] == "item":
                call.update(part="item", task=node["parent"])
                call.update(number=node["number"], total=node["total"])
            elif node["loop"]:
                call.update(part="page", number=node.get("pages", 0), first=node.get("total", 0))
            decided["calls"].append(call)

        def start_ready():
            """In the order of the file."""
            for node_id in sorted(nodes):
                node = nodes[node_id]
                if node["queue"] is None or not has_room(node["queue"]):
                    continue
                if node["kind"] == "formula":
                    open_formula(node)
                elif len(decided["calls"]) < drive["most_calls"]:
                    start_call(node)

        def look_ahead():
            """How many nodes of each queue the next drive is shown. If one could start now, that
            drive is asked for at once.
            """
            peek = {"tasks": min(run["max_parallel_tasks"], 8)}
            for queue, length in run["queued"].items():
                if length and has_room(queue):
                    takes_one = queue == "lone_formulas" and not run["halted"]
                    peek[queue] = 1 if takes_one else drive["most_calls"]
                    store_signal({"to": 0, "what": "woken"})
            return peek


        # --- The drive: take in the signals, start what may start, and repeat while that causes more

        handlers = {"started": started, "reached": reached, "woken": woken,
                    "call_ended": call_ended, "part_ended": part_ended}
        while inbox:
            for signal in inbox:  # which grows as the handlers send
                changed.add(signal["to"])
                handlers[signal["what"]](nodes[signal["to"]], signal)
            inbox.clear()
            start_ready()

        decided.update(peek=look_ahead(), nodes=[], forget=[])
        for node in (nodes[node_id] for node_id in changed):
            if node["kind"] == "item" and node["status"] in ("completed", "failed", "skipped"):
                decided["forget"].append(node["id"])
            else:
                decided["nodes"].append(node)
        result = decided
