# What each namespace may do; all else is denied. A playbook's namespace is the start of its path.
#   syspool check restock.yaml --policy policy.yml
version: 1

namespaces:
  shop:
    http:
      - {origin: "https://supplier.example.com", methods: [POST]}
    limits: {memory: 64MiB, cpu: 2s}
