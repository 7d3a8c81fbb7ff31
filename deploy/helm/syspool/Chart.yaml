apiVersion: v2
name: syspool
description: The syspool server and its worker pools, on a Postgres and a NATS of your own
type: application
version: 0.1.0
appVersion: 0.1.0
