"""`syspool config`, and `syspool bootstrap status` before any wake."""

import json


def test_put_get_and_delete(cluster, shell):
    cluster.start_server()

    def config(*arguments, status=0):
        ended = shell.run("config", *arguments, "--workspace", "w", **cluster.env)
        assert ended.returncode == status, ended.stderr
        return ended.stderr if status else ended.stdout

    assert config("put", "t", "exact", '{"n": 1.10}') == "changed 1 of 1\n"
    config("put", "t", "text", "hello")
    many = {f"k{n}": n for n in range(1001)}  # more than a page
    shell.write("seed.json", json.dumps({"t": {"text": "no"}, "many": many}))
    assert config("put", "--file", "seed.json", "--no-overwrite") == "changed 1001 of 1002\n"
    assert config("get", "t", "exact") == '{"n":1.10}\n'
    assert config("delete", "t", "exact", "absent") == "deleted 1 of 2\n"
    assert json.loads(config("get", "--json")) == {"many": many, "t": {"text": "hello"}}

    assert "has no t 'exact'" in config("get", "t", "exact", status=1)
    assert "not valid JSON" in config("put", "t", "k", '{"a": ', status=2)
    assert "only by starting and stopping flows" in config("put", "flow", "f", "{}", status=1)
    assert "unconfigured" in shell.run("bootstrap", "status", **cluster.env).stdout
