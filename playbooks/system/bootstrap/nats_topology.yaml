apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: nats_topology
  path: system/bootstrap/nats_topology
  description: Creates the platform's streams and consumers. Those that exist are left as they are.
  wait_for_services: false  # the gate looks for one of these streams

workflow:
  # The server has the one definition, since it must create them for a pool with no workers.
  - step: topology
    tool: {kind: system_call, route: bootstrap/topology, method: GET}
    next: streams

  - step: streams
    loop: {in: "{{ topology.streams }}", iterator: stream}
    tool:
      kind: nats
      operation: js_ensure_stream
      stream: "{{ stream.name }}"
      config: "{{ stream }}"
      spec:
        policy:
          rules:
            # For events that are only published, an operator's own stream will do.
            - when: >-
                {{ output.error.code == 'SUBJECTS_TAKEN'
                   and stream.name not in topology.consumers | map(attribute='stream') }}
              then: {do: continue}
    next: consumers

  - step: consumers
    loop: {in: "{{ topology.consumers }}", iterator: consumer}
    tool:
      kind: nats
      operation: js_ensure_consumer
      stream: "{{ consumer.stream }}"
      consumer: "{{ consumer.config.name }}"
      config: "{{ consumer.config }}"
    next: end

  - step: end
    tool:
      kind: noop
      result:
        created: "{{ (streams.results + consumers.results) | selectattr('created') | list | length }}"
