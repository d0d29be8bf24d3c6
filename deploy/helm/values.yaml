# docs/containers.md explains these values.

# No image is published. Build one with scripts/image, and push it to your registry.
image:
  repository: optcommit
  tag: local
  pullPolicy: IfNotPresent
  pullSecrets: []

# A later change also needs "commitsrv member add" or "member remove".
members: 3

# More settings of "commitsrv serve", such as {election-timeout: 500ms}.
settings: {}

# Every pod mounts the keys of all members, and the key of the admin.
certificates:
  # cert-manager: the chart asks cert-manager for the certificates.
  # secrets: you make the Secrets NAME-0-tls, NAME-1-tls, ... and NAME-admin-tls.
  source: cert-manager
  # The rest is for cert-manager alone.
  # An issuer that fills ca.crt, such as {name: mine, kind: ClusterIssuer}. By default the chart makes an authority.
  issuerRef: {}
  duration: 2160h
  # Each name gets the Secret NAME-participant-<name>-tls, for an application to mount.
  participants: []

storage:
  # Every commit waits for a sync to this volume. Empty means the default class.
  className: ""
  size: 10Gi

# required: no two members share a node. preferred: they may, if there are too few nodes.
antiAffinity: required

# There is no limit on CPU, because a throttled leader delays every commit.
resources:
  requests: {cpu: 500m, memory: 512Mi}

# Needs the Prometheus Operator.
podMonitor:
  enabled: false
  labels: {}

# OpenShift assigns these IDs itself: set them to null there.
podSecurityContext:
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532

clusterDomain: cluster.local
fullnameOverride: ""
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
