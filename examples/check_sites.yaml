# yaml-language-server: $schema=../docs/playbook.schema.json
# Asks several URLs at once, tries again with back-off, and lists those that stay down.
# syspool run examples/check_sites.yaml --allow-http http://127.0.0.1:8082
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: check_sites, path: examples/check_sites}

workload:
  urls: [http://127.0.0.1:8082/api/health]

workflow:
  - step: start
    set: {ctx.down: []}
    next: probe

  - step: probe
    loop: {in: "{{ workload.urls }}", iterator: url, spec: {mode: parallel, max_in_flight: 8}}
    tool:
      kind: http
      url: "{{ url }}"
      timeout: 5
      spec:
        policy:
          rules:
            - when: "{{ output.error.retryable and _attempt < 3 }}"
              then: {do: retry, attempts: 3, backoff: exponential, delay: 0.5}
            - when: "{{ output.status == 'error' }}"
              then: {do: continue, set: {ctx.down: "{{ ctx.down + [url] }}"}}
    next: report

  - step: report
    tool:
      kind: noop
      result: {up: "{{ probe.stats.success }}", down: "{{ ctx.down | sort }}"}
