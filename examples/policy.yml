# What each namespace may do. `syspool check --policy examples/policy.yml FILE` tries it.
version: 1

# For every namespace but system, wherever its own entry is silent.
defaults:
  limits: {memory: 64MiB, cpu: 2s, deadline: 10m, concurrent: 4}

namespaces:
  system:
    http: [https://login.example.com]

  acme:
    http:
      - https://shop.example.com
      - {origin: https://crm.example.com, methods: [GET], routes: [/v2/contacts/*]}
      - {origin: "http://stock.acme.svc:8080", private: true}
    subjects: [orders.*.paid]
    streams: [ORDERS]
    playbooks: [shared/*]
    secrets:
      SHOP_KEY: {env: ACME_SHOP_KEY, origins: [https://shop.example.com]}
      CRM:
        origins: [https://crm.example.com]
        oauth2:
          token_url: https://login.example.com/oauth/token
          client_id: acme
          client_secret_env: ACME_CRM_SECRET
          scope: contacts.read
    limits: {memory: 128MiB, effects: 50000, concurrent: 8}

  trial:
    capabilities: []  # it computes, and reaches nothing
    limits: {cpu: 500ms, result_size: 64KiB, concurrent: 1}
