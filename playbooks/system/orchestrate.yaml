apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: orchestrate
  path: system/orchestrate
  description: One drive of a composition's run. It decides what happens next.

# A drive is shown the signals that wait for a run, and the few nodes of its graph near them. It has
# no effects: it answers with decisions, which the server applies all at once or not at all.
# docs/compositions.md describes nodes, signals and decisions.
workload:
  now: 0
  signals: []
  nodes: []
  longest_retry_delay: 300  # seconds
  shortest_check: 1         # seconds that a gate's last check may take

workflow:
  - step: decide
    tool:
      kind: python
      input: {drive: "{{ workload }}"}
      code: |
        assert drive["nodes"], "this playbook is run by the server, for a composition"
        now, inbox = drive["now"], drive["signals"]
        blank = {"status": "pending", "queue": None, "error": None, "attempt": 0, "stamp": 0}
        nodes = {node["id"]: blank | node for node in drive["nodes"]}
        run, changed = nodes[0], {0}
        decided = {"signals": [], "calls": [], "events": [], "hurry": False, "end": None}


        def send(to, what, after=0, **news):
            """A signal for a node in sight is handled in this drive. Any other is stored."""
            signal = {"to": to, "what": what, **news}
            if to in nodes and not after:
                inbox.append(signal)
            else:
                decided["signals"].append({"after": after, "signal": signal})

        def announce(event, node):
            decided["events"].append({"name": event, "about": node["name"], "error": node["error"]})

        def follow(edges, status, stamp):
            """`barred` is the status of a formula that does not start. No condition holds then."""
            for to, condition in edges:
                holds = status != "barred" and condition in (status, "always")
                send(to, "reached", status=status, holds=holds, stamp=stamp)

        def move(node, status, queue=None):
            for name, change in ((node["queue"], -1), (queue, 1)):
                if name:
                    run["queued"][name] += change
            node.update(status=status, queue=queue)
            changed.add(node["id"])

        def settle(node, status):
            """A node is over: tell its successors, and the node that it is a part of."""
            move(node, status)
            if status == "failed" and node["kind"] != "formula" and run["fail_fast"]:
                run["halted"] = decided["hurry"] = True  # which also ends every wait
            if node["kind"] == "health-gate" and status != "skipped":
                announce("healthgate.passed" if status == "completed" else "healthgate.failed", node)
            stamp = max(node["stamp"], node.get("newest", 0))
            bars = node.get("barred") or (node["kind"] == "health-gate" and status != "completed")
            follow(node["next"], "barred" if bars else status, stamp)
            error = node["error"] if status == "failed" else None
            send(node.get("parent", 0), "part_ended", kind=node["kind"], name=node["name"],
                 status=status, error=error, cut=node.get("cut", False), stamp=stamp)


        # --- What each signal does

        def started(node, signal):
            run.update(running=0, open=0, alone=False, halted=False, failures=0)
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
                node["barred"] = node.get("barred") or signal["status"] == "barred"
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
                judge_check(node, signal["report"] or {"holds": False, "why": node["error"]}, "reused" in signal)
            elif node["error"] and node["attempt"] <= node["retries"]:
                delay = node["retry_delay"] * 2 ** min(node["attempt"] - 1, 30)
                wait(node, min(delay, max(drive["longest_retry_delay"], node["retry_delay"])))
            elif node["error"]:
                settle(node, "failed")
            elif node["loop"]:
                take_page(node, signal["report"])
            else:
                settle(node, "completed")

        def part_ended(node, part):
            """An item of a task, a task or the gate of a formula, or a formula of the run."""
            node["newest"] = max(node.get("newest", 0), part["stamp"])
            node["cut"] = node.get("cut", False) or part["cut"]
            node["left"] -= 1
            if part["error"] and not node["error"]:
                named = node["kind"] == "formula"
                node["error"] = f"{part['name']} failed: {part['error']}" if named else part["error"]
            if node["kind"] == "task":
                return release_items(node)
            if node["kind"] == "formula" and part["error"]:
                run["failures"] += 1
            if part["kind"] == "health-gate" and part["status"] == "completed":
                announce("formula.started", node)
            if node["left"] == 0:
                end_run() if node is run else close_formula(node)


        # --- Gates, retries and fan-out

        def wait(node, seconds):
            """The node holds no slot meanwhile. The server wakes it."""
            move(node, "waiting")
            send(node["id"], "woken", after=0 if run["halted"] else seconds)

        def judge_check(gate, report, is_from_earlier_run):
            gate["error"] = None if report["holds"] else report["why"]
            if report["holds"]:
                settle(gate, "completed")
            elif is_from_earlier_run:
                wait(gate, 0)
            elif report.get("code") == "DENIED":  # waiting will not change the grant
                settle(gate, "failed")
            elif now >= gate["deadline"]:
                gate["error"] = f"timed out after {gate['timeout']:g} s; at the last check, {report['why']}"
                settle(gate, "failed")
            else:
                wait(gate, min(gate["interval"], gate["deadline"] - now))

        def take_page(task, page):
            """A list is one page. A cursor's next page is fetched when this one's items are over."""
            task.update(left=0, released=task.get("total", 0), is_last=page["is_last"], attempt=0)
            task.update(total=task["released"] + page["count"], pages=task.get("pages", 0) + 1)
            task["max_in_flight"] = min(page["max_in_flight"], run["max_parallel_tasks"])
            release_items(task)

        def release_items(task):
            is_stopped = task["error"] or task.get("cut")
            room = 0 if is_stopped else task["max_in_flight"] - task["left"]
            for _ in range(min(room, task["total"] - task["released"])):
                item = blank | {key: task[key] for key in ("name", "retries", "retry_delay", "timeout", "stamp")}
                item.update(id=run["free_id"], kind="item", parent=task["id"], number=task["released"])
                item.update(total=task["total"] if task["loop"] == "list" else None, loop=None)
                item.update(next=[], near=[task["id"], *task["near"]])
                nodes[item["id"]] = item
                run["free_id"] += 1
                move(item, "ready", "tasks")
                task.update(released=task["released"] + 1, left=task["left"] + 1)
            if task["left"]:
                return
            if is_stopped or task["is_last"]:
                settle(task, "failed" if task["error"] else "skipped" if is_stopped else "completed")
            else:
                move(task, "ready", "tasks")


        # --- Starting and ending

        def may_start(node):
            if run["halted"]:
                return True  # only to be skipped
            if node["queue"] == "tasks":
                return run["running"] < run["max_parallel_tasks"]
            return not run["alone"] if node["queue"] == "formulas" else run["open"] == 0

        def open_formula(formula):
            if run["halted"]:
                move(formula, "pending")
                return follow(formula["first"], "barred", formula["stamp"])
            move(formula, "running")
            run.update(open=run["open"] + 1, alone=not formula["parallel"])
            if not formula["has_gate"]:
                announce("formula.started", formula)
            follow(formula["first"], "completed", formula["stamp"])

        def close_formula(formula):
            if formula["status"] != "running":
                return settle(formula, "skipped")
            run.update(open=run["open"] - 1, alone=False)
            error = formula["error"] or ("stopped by `fail_fast`" if formula["cut"] else None)
            announce("formula.failed" if error else "formula.completed", formula | {"error": error})
            settle(formula, "failed" if error else "completed")

        def start_call(node):
            if run["halted"]:
                node["cut"] = True
                return settle(node, "failed" if node["error"] and node["kind"] != "health-gate" else "skipped")
            move(node, "running")
            run["running"] += 1
            node["attempt"] += 1
            # A result from an earlier run will do, if it is newer than all that it was made from.
            call = {"node": node["id"], "task": node["id"], "part": "task", "since": node["stamp"]}
            call.update(attempt=node["attempt"], timeout=node["timeout"])
            if node["kind"] == "health-gate":
                if node["attempt"] == 1:
                    node["deadline"] = now + node["timeout"]
                    announce("healthgate.checking", node)
                call.update(part="check", timeout=max(node["deadline"] - now, drive["shortest_check"]))
            elif node["kind"] == "item":
                call.update(part="item", task=node["parent"], number=node["number"], total=node["total"])
            elif node["loop"]:
                call.update(part="page", number=node.get("pages", 0), first=node.get("total", 0))
            decided["calls"].append(call)

        def end_run():
            more = run["failures"] - 1
            decided["end"] = {"error": run["error"] and run["error"] + (f" (and {more} more)" if more else "")}


        # --- The drive: take in the signals, start what may start, and repeat while that causes more

        handlers = {"started": started, "reached": reached, "woken": woken,
                    "call_ended": call_ended, "part_ended": part_ended}
        while inbox:
            for signal in inbox:
                changed.add(signal["to"])
                handlers[signal["what"]](nodes[signal["to"]], signal)
            inbox.clear()
            for node in sorted(nodes.values(), key=lambda node: node["id"]):
                if node["queue"] and may_start(node):
                    start_call(node) if node["queue"] == "tasks" else open_formula(node)

        # The next drive is shown the head of the tasks' queue. If something out of sight could
        # start now, ask for that drive at once.
        peek = {"tasks": min(run["max_parallel_tasks"], 8)}
        for queue, length in run["queued"].items():
            if length and may_start({"queue": queue}):
                peek[queue] = 1 if queue == "lone_formulas" and not run["halted"] else 128
                decided["signals"].append({"after": 0, "signal": {"to": 0, "what": "woken"}})

        result = decided | {"peek": peek, "nodes": [], "forget": []}
        for id in changed:
            is_over = nodes[id]["kind"] == "item" and nodes[id]["status"] in ("completed", "failed", "skipped")
            result["forget" if is_over else "nodes"].append(id if is_over else nodes[id])
